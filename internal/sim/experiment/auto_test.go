package experiment

import "testing"

func TestAutoMeetsItsTargets(t *testing.T) {
	result, err := runAuto(t.Context(), Env{Seed: 1, Quick: true})
	if err != nil {
		t.Fatal(err)
	}
	if len(result.Checks) < 8 {
		t.Fatalf("only %d checks ran", len(result.Checks))
	}
	for _, c := range result.Checks {
		if !c.Holds {
			t.Errorf("%s: %s, want %s", c.Claim, c.Ours, c.Paper)
		}
	}
}
