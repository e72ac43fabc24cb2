package remotestatus

import (
	"bytes"
	"errors"
	"strings"

	"graft"
	"graft/replica/internal/localpb"
)

// The first release ignores the stored status, and may have changed the volume's base
// or id since the status was written. So the status names the volume and the commit
// that it is about, and Load ignores the parts that no longer apply.

// Encode returns the stored form of the rejections of a volume with that base.
func (rs Rejections) Encode(base graft.Snapshot) *localpb.RemoteStatus {
	m := &localpb.RemoteStatus{Volume: bytes.Clone(base.Volume[:])}
	for a, r := range rs.byActivity {
		for i, kind := range rejectionKinds {
			if errors.Is(r.kind, kind) {
				m.Rejections = append(m.Rejections, &localpb.Rejection{Activity: uint32(a), Kind: uint32(i), Reason: strings.ToValidUTF8(r.reason, "?")})
			}
		}
	}
	if rs.basePagesGone {
		m.PagesGoneCommit = bytes.Clone(base.Commit[:])
	}
	return m
}

// Load takes over the stored rejections that apply to a volume with that base.
func (s *Status) Load(m *localpb.RemoteStatus, base graft.Snapshot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sameVolume := bytes.Equal(m.GetVolume(), base.Volume[:])
	for _, r := range m.GetRejections() {
		if sameVolume && r.GetActivity() < uint32(numActivities) && r.GetKind() < uint32(len(rejectionKinds)) {
			s.rejections.byActivity[r.GetActivity()] = rejection{rejectionKinds[r.GetKind()], r.GetReason()}
		}
	}
	s.rejections.basePagesGone = bytes.Equal(m.GetPagesGoneCommit(), base.Commit[:])
	s.saved = s.rejections
}
