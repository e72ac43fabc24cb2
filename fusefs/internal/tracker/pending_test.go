package tracker

import "testing"

func TestWhichWritesWithoutAJournalMayBeTorn(t *testing.T) {
	header := writePage(0, firstPage(2, 3))
	page := writePage(1, pages("X"))
	for name, test := range map[string]struct {
		access       Access
		changes      []change
		killedLocked bool
		want         bool
	}{
		"a cache spill":                     {access: ReadWrite, changes: []change{page}, want: true},
		"a whole transaction":               {access: ReadWrite, changes: []change{header, page}},
		"a spill and its rollback":          {access: ReadWrite, changes: []change{page, writePage(1, pages("a"))}},
		"a header that counts missing data": {access: ReadWrite, changes: []change{writePage(0, firstPage(2, 9))}, want: true},
		"a kill in a second transaction":    {access: ReadWrite, changes: []change{header, page, page}, killedLocked: true, want: true},
		"a write that cannot be SQLite's":   {access: WriteOnly, changes: []change{page}},
		"a replacement of the content":      {access: ReadWrite, changes: []change{truncateTo(0), writePage(0, database(1, "XY"))}},
	} {
		file, _ := newTestFile(database(1, "ab"))
		p := &pendingCommit{file: file, handles: newHandleSet()}
		h := p.handles.newHandle(Database, test.access)
		for _, c := range test.changes {
			_, err := p.apply(h, c)
			must(t, err)
		}
		h.FlushedWithLock(test.killedLocked)
		if got, err := p.mayBeTorn(false); got != test.want || err != nil {
			t.Errorf("%s: may be torn: %v, %v", name, got, err)
		}
	}
}

func TestARewriteEndsAtItsFirstGap(t *testing.T) {
	var w writeSummary
	for _, page := range []int64{0, 1, 3} {
		w.noteForeignChange(writePage(page, pages("x")))
	}
	if want := int64(len(pages("xx"))); w.rewrittenTo != want {
		t.Errorf("rewritten to %d, want %d", w.rewrittenTo, want)
	}
}
