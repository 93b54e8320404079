package member

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAKeyFileIsPrivateAndNeverOverwritten(t *testing.T) {
	path, other := filepath.Join(t.TempDir(), "key"), filepath.Join(t.TempDir(), "key")
	must(t, WriteKey(path), WriteKey(other))
	key, err := readOnlyKey(path)
	must(t, err)
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the file is %v (%v)", info, err)
	}
	wantError(t, WriteKey(path), "exists")
	if again, _ := readOnlyKey(path); again != key {
		t.Error("the key was overwritten")
	}
	if second, _ := readOnlyKey(other); second == key {
		t.Error("two keys are the same")
	}
}

func TestReadKey(t *testing.T) {
	secret := strings.Repeat("a7", 32)
	for text, refusal := range map[string]string{
		"ballast-key-1 " + secret:                             "",
		"\ufeff# ours\r\n ballast-key-1\t" + secret + " \r\n": "",
		"ballast-key-1\n" + secret[:40] + "\n" + secret[40:]:  "",
		"":                                   "not a Ballast key",
		secret:                               "not a Ballast key",
		"ballast-key-2 " + secret:            "upgrade",
		"ballast-key-1 " + secret[2:]:        "damaged",
		"ballast-key-1 " + secret[1:] + "x":  "damaged",
		"ballast-key-1 " + secret + " extra": "damaged",
	} {
		path := filepath.Join(t.TempDir(), "key")
		must(t, os.WriteFile(path, []byte(text), 0o600))
		key, err := readOnlyKey(path)
		if refusal == "" {
			if err != nil || string(key[:]) != strings.Repeat("\xa7", 32) {
				t.Errorf("%q gave %x, %v", text, key, err)
			}
		} else if wantError(t, err, refusal); strings.Contains(err.Error(), "a7a7") {
			t.Errorf("the error quotes the key: %v", err)
		}
	}
	_, err := readOnlyKey(filepath.Join(t.TempDir(), "missing"))
	wantError(t, err, "ballast keygen")
}

func TestAKeyIsAppendedToAFileWithNoLastNewline(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	must(t, os.WriteFile(path, []byte("ballast-key-1 "+strings.Repeat("a7", 32)+"ballast-key-1 "+strings.Repeat("b8", 32)), 0o600))
	if keys, err := ReadKeys(path); len(keys) != 2 || keys[0][31] != 0xa7 || keys[1][0] != 0xb8 {
		t.Errorf("got %x, %v", keys, err)
	}
}

func readOnlyKey(path string) (Key, error) {
	keys, err := ReadKeys(path)
	if len(keys) != 1 {
		return Key{}, cmp.Or(err, errors.New("the file has not one key"))
	}
	return keys[0], err
}
