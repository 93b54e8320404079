package health

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"syscall"
)

const (
	checkSource = "check the source, and the logs of its host (dmesg)"
	checkServer = "check that the source's server runs and can be reached"
	checkFiles  = "check the source's file system with fsck"
	raiseLimit  = "raise the limit on open files, or close some"
)

// cures lists the errors that are the source's fault, whoever made the call.
var cures = map[syscall.Errno]string{
	syscall.EIO:          checkSource,
	syscall.EREMOTEIO:    checkServer,
	syscall.ENOSPC:       "free some space on the source",
	syscall.EDQUOT:       "raise the quota on the source, or free some space",
	syscall.EROFS:        "make the source writable again, or serve it with ro",
	syscall.ENODEV:       "attach the disk again",
	syscall.ENOMEDIUM:    "attach the disk again",
	syscall.ESTALE:       "mount the source again",
	syscall.ENOTCONN:     "start the source's server, and mount it again",
	syscall.ECONNABORTED: checkServer,
	syscall.ECONNREFUSED: checkServer,
	syscall.ECONNRESET:   checkServer,
	syscall.EHOSTDOWN:    checkServer,
	syscall.EHOSTUNREACH: checkServer,
	syscall.ENETUNREACH:  checkServer,
	syscall.ETIMEDOUT:    checkServer,
	syscall.EUCLEAN:      checkFiles,
	syscall.EBADMSG:      checkFiles,
	syscall.EMFILE:       raiseLimit,
	syscall.ENFILE:       raiseLimit,
	syscall.ENOMEM:       "free some memory, or lower --cache",
}

func usualCure(err error) string {
	errno, _ := errors.AsType[syscall.Errno](err)
	return cmp.Or(cures[errno], checkSource)
}

// IsFailure reports whether err says that something went wrong, and not only
// that a read met the end, that a feature is missing or that the caller left.
func IsFailure(err error) bool {
	return err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, errors.ErrUnsupported) &&
		!errors.Is(err, fs.ErrClosed) && !errors.Is(err, context.Canceled)
}

func blamesSource(err error) bool {
	if _, ok := errors.AsType[*curable](err); ok {
		return true
	}
	errno, ok := errors.AsType[syscall.Errno](err)
	return IsFailure(err) && (!ok || cures[errno] != "")
}

type curable struct {
	cause error
	cure  string
}

// WithCure adds to an error what the user should do about it.
func WithCure(cause error, cure string) error { return &curable{cause, cure} }

func (c *curable) Error() string { return c.cause.Error() + "; " + c.cure }
func (c *curable) Unwrap() error { return c.cause }
