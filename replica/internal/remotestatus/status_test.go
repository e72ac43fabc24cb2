package remotestatus

import (
	"context"
	"errors"
	"testing"

	"graft"
)

type outcome struct {
	activity Activity
	err      error
}

func TestOnlyAnAnswerOfTheRemoteEndsARejection(t *testing.T) {
	for name, tc := range map[string]struct {
		outcomes []outcome
		want     error
	}{
		"an outage":                   {[]outcome{{Pulling, graft.ErrDeleted}, {Pulling, graft.ErrUnavailable}}, graft.ErrDeleted},
		"a refused token":             {[]outcome{{Pulling, graft.ErrDeleted}, {Pulling, graft.ErrDenied}}, graft.ErrDeleted},
		"a fetch that works":          {[]outcome{{Fetching, graft.ErrDiverged}, {Fetching, nil}}, graft.ErrDiverged},
		"a pull that works":           {[]outcome{{Pushing, graft.ErrDiverged}, {Pulling, nil}}, nil},
		"a pull with a read token":    {[]outcome{{Pushing, graft.ErrDenied}, {Pulling, nil}}, graft.ErrDenied},
		"a push with a better token":  {[]outcome{{Pushing, graft.ErrDenied}, {Pushing, nil}}, nil},
		"a remote that has no proof":  {[]outcome{{Pushing, graft.ErrDeleted}, {Pulling, ErrUnproven}}, graft.ErrDiverged},
		"a worse answer than earlier": {[]outcome{{Pushing, graft.ErrDenied}, {Pushing, graft.ErrDeleted}}, graft.ErrDeleted},
	} {
		var s Status
		for _, o := range tc.outcomes {
			s.Record(t.Context(), o.activity, o.err)
		}
		if got := s.Summary(); got.Rejected != (tc.want != nil) || got.Rejected && !errors.Is(got.LastError, tc.want) {
			t.Errorf("after %s: got %+v, want %v", name, got, tc.want)
		}
	}
}

func TestFailedPushStaysOfflineUntilAPushWorks(t *testing.T) {
	var s Status
	for i, step := range []struct {
		outcome
		offline bool
	}{
		{outcome{Fetching, graft.ErrUnavailable}, true},
		{outcome{Pulling, nil}, false},
		{outcome{Pushing, graft.ErrUnavailable}, true},
		{outcome{Pulling, nil}, true},
		{outcome{Pushing, nil}, false},
	} {
		s.Record(t.Context(), step.activity, step.err)
		if s.Summary().Offline != step.offline {
			t.Errorf("step %d: got %+v", i, s.Summary())
		}
	}
}

func TestCancelledCallIsIgnored(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var s Status
	s.Record(ctx, Pushing, graft.ErrUnavailable)
	if got := s.Summary(); got != (Summary{}) {
		t.Errorf("got %+v", got)
	}
}

func TestNewConnectionEndsOnlyTheRejectionOfAToken(t *testing.T) {
	var s Status
	s.Record(t.Context(), Pushing, graft.ErrDenied)
	s.Reconnected(false)
	if !s.Rejections().Any() {
		t.Error("the first connection after a restart has ended the rejection")
	}
	s.Reconnected(true)
	if s.Rejections().Any() {
		t.Error("the rejection of the old token remains")
	}
	s.Record(t.Context(), Pulling, graft.ErrDeleted)
	s.Reconnected(true)
	if s.Rejections().Disowned() == nil {
		t.Error("the volume is no longer disowned")
	}
}

func TestStoredRejectionsApplyOnlyToTheSameBase(t *testing.T) {
	base := graft.Snapshot{Volume: graft.NewVolumeID(), Commit: graft.NewCommitID()}
	var s Status
	s.Record(t.Context(), Pulling, graft.ErrDeleted)
	s.SetBasePagesGone(true)
	if s.IsSaved(s.Rejections()) {
		t.Error("a new rejection counts as saved")
	}
	stored := s.Rejections().Encode(base)

	var same, other Status
	same.Load(stored, base)
	if same.Rejections() != s.Rejections() || !same.IsSaved(s.Rejections()) || !same.Summary().RejectedEarlier {
		t.Errorf("loaded %+v", same.Rejections())
	}
	other.Load(stored, graft.Snapshot{Volume: graft.NewVolumeID(), Commit: graft.NewCommitID()})
	if other.Rejections() != (Rejections{}) {
		t.Errorf("loaded %+v for another volume", other.Rejections())
	}
}
