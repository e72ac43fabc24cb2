package replica

import (
	"bytes"
	"fmt"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"graft"
	"graft/replica/internal/localpb"
)

// The verdict and the age of the unpushed commits are stored with each
// checkpoint, as a localpb.Standing. A release that does not know it may have
// moved the volume on since, so each part says what it holds for.

func (v *Volume) encodeStandingLocked() *localpb.Standing {
	m := &localpb.Standing{Volume: bytes.Clone(v.base.Volume[:])}
	for a, r := range v.link.verdict.refusals {
		for kind := range refusalKinds {
			if isAny(r.kind, refusalKinds[kind]) {
				m.Refusals = append(m.Refusals, &localpb.Refusal{Activity: uint32(a), Kind: uint32(kind), Reason: strings.ToValidUTF8(r.reason, "?")})
			}
		}
	}
	if v.link.verdict.stranded {
		m.Stranded = bytes.Clone(v.base.Commit[:])
	}
	if since := v.unpushedSinceLocked(); !since.IsZero() {
		m.UnpushedLsn, m.UnpushedSince = uint64(v.pushed+1), since.UnixNano()
	}
	return m
}

// loadStandingLocked follows the replay of the log.
func (v *Volume) loadStandingLocked() error {
	b, err := v.store.index.get(v.slot.key(standingTag))
	if err != nil {
		return err
	}
	var m localpb.Standing
	if err := proto.Unmarshal(b, &m); err != nil {
		return fmt.Errorf("%w: %w", graft.ErrDamaged, err)
	}
	d := &v.link.verdict
	for _, r := range m.GetRefusals() {
		if bytes.Equal(m.GetVolume(), v.base.Volume[:]) && r.GetActivity() < uint32(activities) && r.GetKind() < uint32(len(refusalKinds)) {
			d.refusals[r.GetActivity()] = refusal{refusalKinds[r.GetKind()], r.GetReason()}
		}
	}
	d.stranded = bytes.Equal(m.GetStranded(), v.base.Commit[:])
	v.savedVerdict = *d

	since := time.Unix(0, m.GetUnpushedSince())
	if LSN(m.GetUnpushedLsn()) != v.pushed+1 {
		// No checkpoint followed the commit, so it was among the last writes.
		since = time.Now()
		if f := v.files.byID[v.log.written.File]; f != nil && !f.created.IsZero() {
			since = f.created
		}
	}
	v.ages = ages{{v.pushed + 1, since}}
	return nil
}

// saveVerdict returns once the verdict will survive a power cut. If that fails,
// each later checkpoint tries again.
func (v *Volume) saveVerdict() {
	v.mu.Lock()
	saved := v.link.verdict == v.savedVerdict
	v.mu.Unlock()
	if saved {
		return
	}
	if err := v.maintain(func() error { return nil }); err != nil {
		v.store.logger.Warn("cannot store the remote's verdict", "volume", v.ID(), "err", err)
	}
}
