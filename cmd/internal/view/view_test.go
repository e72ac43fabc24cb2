package view

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"graft"
	"graft/cmd/internal/control"
	"graft/remote"
)

func render(t *testing.T, write func(io.Writer) error) string {
	t.Helper()
	var out strings.Builder
	if err := write(&out); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func renderStatus(t *testing.T, volumes ...control.Status) string {
	t.Helper()
	return render(t, func(w io.Writer) error { return Status(w, volumes) })
}

func TestStatusTable(t *testing.T) {
	got := renderStatus(t,
		control.Status{Name: "a", Remote: "s3://b", State: "ahead", RemoteLSN: 7, UnpushedCommits: 2, UnpushedBytes: 8192, SizeBytes: 1 << 20, File: "/m/data", Sync: control.SyncOff},
		control.Status{Name: "a", Remote: "s3://b", State: "synced", RemoteLSN: 3, File: "/old/data", Sync: control.SyncOff, Fixed: true, ReadOnly: true},
		control.Status{Name: "c", Remote: "file:///d", State: "synced", Hydrated: true, DefaultRemote: true, Warnings: []string{"two\nlines"}},
	)
	const want = `VOLUME  STATE   COMMIT  UNPUSHED     SIZE     LOCAL  FILE
a       ahead   7       2 (8.0 KiB)  1.0 MiB  0 B    /m/data (sync off)
a       synced  3       -            0 B      0 B    /old/data (fixed)
c       synced  0       -            0 B      0 B    not mounted (hydrated)

c:
  two\nlines

Remote of a: s3://b
Remote of c: file:///d
  This default remote lies on the same disk, so it is no backup: see --remote.
`
	if got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestStatusGivesOnlyAdviceThatCanWork(t *testing.T) {
	for _, test := range []struct {
		status        control.Status
		advice, wrong string
	}{
		{control.Status{State: "conflict"}, "graft resolve v --reset", "--merge"},
		{control.Status{State: "conflict", Mergeable: true}, "graft resolve v --merge", "credentials"},
		{control.Status{State: "rejected", LastError: graft.ErrDenied.Error()}, "new credentials", "--fork"},
		{control.Status{State: "rejected", LastError: graft.ErrDeleted.Error()}, "graft resolve v --fork", "credentials"},
		{control.Status{State: "ahead", UncommittedBytes: 1}, "will be committed", "resolve"},
		{control.Status{State: "ahead", UncommittedBytes: 1, Withheld: true, Warnings: []string{"held back"}}, "held back", "will be committed"},
	} {
		test.status.Name = "v"
		if got := renderStatus(t, test.status); !strings.Contains(got, test.advice) || strings.Contains(got, test.wrong) {
			t.Errorf("want %q and no %q in\n%s", test.advice, test.wrong, got)
		}
	}
}

func wantJSON(t *testing.T, write func(io.Writer) error, want string) {
	t.Helper()
	compact, err := json.Marshal(json.RawMessage(render(t, write)))
	if err != nil || string(compact) != want {
		t.Errorf("got %s, %v\nwant %s", compact, err, want)
	}
}

func TestListJSON(t *testing.T) {
	v := remote.Volume{ID: graft.NewVolumeID(), Name: "fork", Parent: graft.NewVolumeID()}
	listings := []remote.Listing{{Volume: v, Head: graft.Snapshot{LSN: 3, Length: 10}}}
	wantJSON(t, func(w io.Writer) error { return List(w, "", listings, true) },
		fmt.Sprintf(`[{"volume":"%s","name":"fork","lsn":3,"size_bytes":10,"parent":"%s"}]`, v.ID, v.Parent))
	wantJSON(t, func(w io.Writer) error { return List(w, "", nil, true) }, "[]")
}

func TestLogJSONHasTimesInUTC(t *testing.T) {
	commit := remote.Commit{
		Snapshot: graft.Snapshot{LSN: 2, Length: 10}, Kind: remote.KindRestore, Client: remote.NewClientID(), ChangedPages: 5,
		Time: time.Date(2026, 3, 1, 14, 5, 0, 0, time.FixedZone("", 2*3600)),
	}
	wantJSON(t, func(w io.Writer) error { return Log(w, []remote.Commit{commit}, true) },
		fmt.Sprintf(`[{"lsn":2,"time":"2026-03-01T12:05:00Z","size_bytes":10,"changed_pages":5,"client":"%s","kind":"restore"}]`, commit.Client))
}

func TestCollected(t *testing.T) {
	result := remote.Collected{Checkpointed: 1, DeletedObjects: 2, DeletedBytes: 2048, WaitingObjects: 1, WaitingBytes: 5}
	const waiting = "1 object (5 B) can go in a run after the grace\n"
	for want, req := range map[string]remote.CollectRequest{
		"deleted 2 objects (2.0 KiB)\n" + waiting:                                 {},
		"would checkpoint 1 volume\nwould delete 2 objects (2.0 KiB)\n" + waiting: {DryRun: true, Keep: new(time.Hour)},
	} {
		if got := render(t, func(w io.Writer) error { return Collected(w, req, result) }); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
