package control

import (
	"errors"
	"testing"
	"time"

	"graft"
)

func TestCheck(t *testing.T) {
	// An empty want means that the volume passes.
	for name, test := range map[string]struct {
		status Status
		want   string
	}{
		"synced":                  {Status{State: "synced", Mountpoint: "/m", Sync: SyncBoth}, ""},
		"briefly ahead":           {Status{State: "ahead", Sync: SyncPush, UnpushedCommits: 1, UnpushedSeconds: 59}, ""},
		"ahead for too long":      {Status{State: "ahead", Sync: SyncBoth, UnpushedCommits: 1, UnpushedSeconds: 61}, "1m1s old"},
		"ahead and never pushing": {Status{State: "ahead", Sync: SyncPull, UnpushedCommits: 1}, "nothing pushes them"},
		"offline and unused":      {Status{State: "offline", LastError: "down"}, ""},
		"offline and mounted":     {Status{State: "offline", LastError: "down", Mountpoint: "/m"}, "offline: down"},
		"offline and unpushed":    {Status{State: "offline", LastError: "down", UnpushedCommits: 1}, "offline: down"},
		"offline with a warning":  {Status{State: "offline", Warnings: []string{"a", "b"}}, "offline: a; b"},
		"rejected":                {Status{State: "rejected", LastError: "denied"}, "rejected: denied"},
		"with an error":           {Status{State: "synced", LastError: "disk full"}, "disk full"},
		"with a warning":          {Status{State: "synced", Warnings: []string{"held back"}}, "held back"},
		"mounted with sync off":   {Status{State: "synced", Mountpoint: "/m", Sync: SyncOff}, "does not replicate"},
		"read-only, only pushing": {Status{State: "synced", Mountpoint: "/m", Sync: SyncPush, ReadOnly: true}, "does not replicate"},
		"mounted with --at":       {Status{State: "synced", Mountpoint: "/m", Sync: SyncOff, Fixed: true}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			err := Check([]Status{test.status}, time.Minute)
			if test.want == "" {
				must(t, err)
			} else {
				wantErrorText(t, err, test.want)
			}
			if errors.Is(err, graft.ErrConflict) {
				t.Errorf("%v is a conflict", err)
			}
		})
	}
}

func TestCheckNamesEveryFailingVolumeAndKeepsAConflict(t *testing.T) {
	err := Check([]Status{{Name: "a", State: "rejected"}, {Name: "b", State: "synced"}, {Name: "c", State: "conflict"}}, time.Minute)
	wantErrorText(t, err, "a: rejected: \nc: conflict")
	if !errors.Is(err, graft.ErrConflict) {
		t.Errorf("%v is no conflict", err)
	}
}
