package server

import (
	"cmp"
	"context"
	"time"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
)

// syncInterval is how often a volume that is only waited on has its floor
// checked. Under a new floor the next LSN may be free although it was taken.
const syncInterval = time.Minute

// PullGraft implements remote.Metastore.
func (s *Server) PullGraft(ctx context.Context, req remote.PullRequest) (remote.Graft, error) {
	v := s.acquire(req.From.Volume)
	defer v.release()
	st, err := v.sync(ctx)
	if err == nil && req.Wait > 0 && st.isAt(req.From) && (req.To == 0 || req.To > req.From.LSN) {
		st, err = v.await(ctx, req)
	}
	var g remote.Graft
	if err == nil {
		err = v.attempt(ctx, st, func(st *state) (err error) {
			g, err = v.graft(ctx, st, req.From, cmp.Or(req.To, st.lsn()))
			return err
		})
	}
	return g, vanished(req.From, err)
}

func (v *volume) graft(ctx context.Context, st *state, from graft.Snapshot, to graft.LSN) (remote.Graft, error) {
	if err := cmp.Or(v.checkHistory(ctx, st, from), st.checkKept(to)); err != nil {
		return remote.Graft{}, err
	}
	if to == from.LSN {
		return remote.Graft{To: from, Changed: roaring.New(), Data: roaring.New()}, nil
	}
	target, err := v.viewAt(ctx, st, to)
	if err != nil {
		return remote.Graft{}, err
	}
	g := remote.Graft{To: target.head().Snapshot, Data: target.data()}
	if err := reserve(ctx, setCost(g.Data)); err != nil {
		return remote.Graft{}, err
	}
	if from.LSN == 0 {
		g.Changed = g.Data.Clone()
		return g, nil
	}
	later := target
	if from.LSN > to {
		if later, err = v.viewAt(ctx, st, from.LSN); err != nil {
			return remote.Graft{}, err
		}
	}
	if g.Changed, err = v.changedSince(ctx, later, min(from.LSN, to)); err != nil {
		return remote.Graft{}, err
	}
	g.Data.And(g.Changed)
	return g, reserve(ctx, setCost(g.Changed))
}

// await returns the state once it is no longer at req.From, or req.Wait is over.
func (v *volume) await(ctx context.Context, req remote.PullRequest) (*state, error) {
	interval := v.opts.Poll
	if req.Poll > 0 {
		interval = req.Poll
	}
	// A poll runs aside, so that a commit through this server need not wait for it.
	pollCtx, cancel := context.WithCancel(ctx)
	failed, ended := make(chan error, 1), make(chan struct{})
	go func() {
		defer close(ended)
		failed <- v.pollEvery(pollCtx, interval)
	}()
	defer func() {
		cancel()
		<-ended
	}()
	deadline := time.NewTimer(req.Wait)
	defer deadline.Stop()
	for {
		st, changed := v.watch()
		switch {
		case st != nil && st.lsn() > req.From.LSN:
			return st, nil
		case st == nil || !st.isAt(req.From):
			return v.sync(ctx)
		}
		select {
		case <-changed:
		case <-deadline.C:
			return st, nil
		case err := <-failed:
			return nil, err
		case <-v.ctx.Done():
			return nil, errClosed
		}
	}
}

func (v *volume) pollEvery(ctx context.Context, interval time.Duration) error {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			if err := v.poll(ctx, interval); err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// poll asks for the next commit, unless another waiter just has.
func (v *volume) poll(ctx context.Context, interval time.Duration) error {
	v.mu.Lock()
	st, overdue := v.state, v.now().Sub(v.synced).Abs() >= syncInterval
	skip := time.Since(v.polled) < interval*3/4
	if !skip {
		v.polled = time.Now()
	}
	v.mu.Unlock()
	if skip {
		return nil
	}
	if st != nil && !overdue {
		news, err := v.readAhead(ctx, st, 1)
		if err != nil || len(news) == 0 {
			return err
		}
		if w, err := st.extend(news...); err == nil {
			v.offer(&state{st.epoch, w})
		}
	}
	_, err := v.sync(ctx)
	return err
}
