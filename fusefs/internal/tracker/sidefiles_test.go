package tracker

import "testing"

// newSidesWithJournal returns sideFiles that watch a valid journal.
func newSidesWithJournal(t *testing.T) (*sideFiles, *memFile) {
	journal := &memFile{data: journalHeader(1)}
	s := &sideFiles{
		journals:      memJournals{files: map[Kind]*memFile{Journal: journal}},
		effects:       new(Effects),
		onValidHeader: func() {},
	}
	must(t, s.watch(Journal))
	return s, journal
}

func TestAJournalIsForeignUntilSQLiteReusesIt(t *testing.T) {
	s, journal := newSidesWithJournal(t)
	must(t, s.markForeign(Journal))
	for _, nonce := range []byte{1, 2} {
		journal.data = journalHeader(nonce)
		foreign, err := s.anyValidForeign()
		must(t, err)
		unapplied, _, err := s.unapplied()
		must(t, err)
		if want := nonce == 1; foreign != want || unapplied != want {
			t.Errorf("with nonce %d: foreign %v, unapplied %v", nonce, foreign, unapplied)
		}
	}
}

func TestReplacingTheDatabaseEmptiesOnlyItsOwnClosedJournal(t *testing.T) {
	for name, test := range map[string]struct {
		prepare              func(*sideFiles)
		wantEmpty, wantLater bool
	}{
		"closed":  {prepare: func(*sideFiles) {}, wantEmpty: true},
		"open":    {prepare: func(s *sideFiles) { s.get(Journal).connections++ }, wantLater: true},
		"foreign": {prepare: func(s *sideFiles) { must(t, s.markForeign(Journal)) }},
	} {
		s, journal := newSidesWithJournal(t)
		test.prepare(s)
		must(t, s.emptyObsolete())
		empty := len(journal.data) == 0
		later := s.get(Journal).emptyWhenClosed
		if empty != test.wantEmpty || s.effects.Rewritten[Journal] != empty || later != test.wantLater {
			t.Errorf("%s: emptied %v, to be emptied later %v, effects %+v", name, empty, later, s.effects)
		}
	}
}

func TestEmptyingAJournalIsSyncedWhileContentIsWithheld(t *testing.T) {
	for withheld, want := range map[bool]int{false: 0, true: 1} {
		s, journal := newSidesWithJournal(t)
		s.syncAfterEmptying = withheld
		must(t, s.empty(Journal))
		if journal.syncs != want {
			t.Errorf("%d syncs, want %d", journal.syncs, want)
		}
	}
}
