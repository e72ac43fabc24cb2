//go:build linux

package mountstate

import (
	"errors"
	"os"
	"slices"
	"testing"
	"time"

	"graft"
)

func load(t *testing.T, dir Dir) State {
	t.Helper()
	state, err := Load(dir, "data")
	if err != nil {
		t.Fatal(err)
	}
	return state
}

func writeState(t *testing.T, content string) Dir {
	t.Helper()
	dir := Dir(t.TempDir())
	if err := os.WriteFile(dir.statePath(), []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestStoredFormatIsStable(t *testing.T) {
	const stored = `{"version":1,"name":"db","beside":"/mnt/db","boot":"another",` +
		`"dir":{"mode":493,"uid":1,"gid":2},"file":{"mode":420,"uid":3,"gid":4},` +
		`"accessed":"2020-01-01T00:00:00Z","modified":"2021-01-01T00:00:00Z","changed":"2022-01-01T00:00:00Z",` +
		`"clean":true,"outlived":true,"journaled":true,"withheld_writes":true,"databases":["a"]}` + "\n"
	state := load(t, writeState(t, stored))
	if !state.Found || !state.Rebooted() || state.File != (Permissions{Mode: 0o644, UID: 3, GID: 4}) {
		t.Errorf("loaded %+v", state)
	}
	other := Dir(t.TempDir())
	if err := state.Save(other); err != nil {
		t.Fatal(err)
	}
	if saved, _ := os.ReadFile(other.statePath()); string(saved) != stored {
		t.Errorf("saved %s", saved)
	}
}

func TestBadStateIsRefused(t *testing.T) {
	for content, want := range map[string]error{
		`{"version":1,`:                  graft.ErrDamaged,
		`{"version":1,"name":"../data"}`: graft.ErrDamaged,
		`{"version":2}`:                  graft.ErrUnsupported,
	} {
		if _, err := Load(writeState(t, content), "data"); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", content, err, want)
		}
	}
}

func TestOnlyAnOrderlyEndKeepsTimesAndDatabases(t *testing.T) {
	dir := Dir(t.TempDir())
	first := load(t, dir)
	if first.Found || first.Rebooted() || first.Name != "data" {
		t.Errorf("the default state is %+v", first)
	}
	modified := time.Unix(1000, 0)
	store := NewStore(dir, first)
	store.Update(func(s *State) { s.Modified = modified })
	if err := store.SaveClean([]string{"app.db"}); err != nil {
		t.Fatal(err)
	}
	clean := load(t, dir)
	if !clean.Clean || !clean.Modified.Equal(modified) || clean.Databases == nil || !slices.Equal(*clean.Databases, []string{"app.db"}) {
		t.Errorf("after an orderly end: %+v", clean)
	}

	if err := NewStore(dir, clean).Save(); err != nil {
		t.Fatal(err)
	}
	if crashed := load(t, dir); crashed.Clean || crashed.Modified.Equal(modified) || crashed.Databases != nil {
		t.Errorf("after a crash: %+v", crashed)
	}
}

func TestListWithANameThatIsNotUTF8IsNotSaved(t *testing.T) {
	dir := Dir(t.TempDir())
	if err := NewStore(dir, load(t, dir)).SaveClean([]string{"a", "\xff"}); err != nil {
		t.Fatal(err)
	}
	if state := load(t, dir); state.Databases != nil {
		t.Errorf("saved %q", *state.Databases)
	}
}

func TestUpdateReportsAChange(t *testing.T) {
	store := NewStore("", State{})
	setJournaled := func(s *State) { s.Journaled = true }
	if !store.Update(setJournaled) {
		t.Error("a change was not reported")
	}
	if store.Update(setJournaled) {
		t.Error("a change was reported twice")
	}
}
