package server

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/internal/pageset"
	"graft/remote"
	. "graft/remote/remotetest"
)

// An actor does random things to a volume of its own, through any of the servers,
// and checks each answer against what it wrote.
type actor struct {
	*Volume
	random  *rand.Rand
	servers []*Server
	// past has every state of the volume, and made has the time of each.
	past []*Volume
	made []time.Time
}

// keptFor is the age at which the collectors of the simulation checkpoint.
const keptFor = 3 * time.Hour

func (a *actor) anyServer() *Server { return a.servers[a.random.IntN(len(a.servers))] }

// recent returns an earlier state that is sure to be kept for a while yet.
func (a *actor) recent() *Volume {
	i := len(a.past) - 1
	for i > 0 && time.Since(a.made[i]) < keptFor/2 && a.random.IntN(4) > 0 {
		i--
	}
	return a.past[i].Via(a.anyServer())
}

func (a *actor) step() {
	a.Remote = a.anyServer()
	old := a.past[a.random.IntN(len(a.past))].Via(a.anyServer())
	switch n := a.random.IntN(20); {
	case n < 9:
		change := Content{}
		version := 2 * a.random.Uint64N(1000)
		for range 1 + a.random.IntN(3) {
			first := pageset.Index(a.random.IntN(60))
			for page := range pageset.Index(1 + a.random.IntN(10)) {
				change[first+page] = version
			}
		}
		a.Write(change)
	case n < 11:
		first := a.random.Uint64N(60)
		a.Resize(int64(30+a.random.IntN(40))*graft.PageSize, pageset.Range(first, first+a.random.Uint64N(10)))
	case n < 12:
		a.Restore(a.recent())
	case n < 13:
		fork := a.recent().Fork("")
		Must(a.T, a.Remote.Delete(a.T.Context(), a.ID(), a.Client))
		a.Volume = fork
		a.past = nil
		a.made = nil
	case n < 16:
		a.recent().Check()
		return
	default:
		a.CheckGraft(old)
		got, err := old.Read(old.Content.Set())
		if !errors.Is(err, graft.ErrGone) {
			Must(a.T, err)
			SamePages(a.T, got, old.Content.Set())
		}
		return
	}
	a.past = append(a.past, a.Via(nil))
	a.made = append(a.made, time.Now())
}

// Writers, readers and forks run beside two collectors, which are often killed,
// for a day or more of a fake clock. Requests take up to seconds, and every
// write may be repeated.
func TestSimulation(t *testing.T) {
	for seed := range uint64(scaled(2, 150)) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { simulate(t, seed) })
		})
	}
}

func simulate(t *testing.T, seed uint64) {
	plain := memstore.New()
	var mu sync.Mutex // guards random
	random := rand.New(rand.NewPCG(seed, 0))
	draw := func(n int) int {
		mu.Lock()
		defer mu.Unlock()
		return random.IntN(n)
	}
	store := plain.WithHook(func(_ context.Context, req *memstore.Request, act func() error) error {
		time.Sleep(time.Duration(draw(5e9)))
		if req.Op == memstore.Create && draw(10) == 0 {
			_ = act()
		}
		err := act()
		time.Sleep(time.Duration(draw(5e9)))
		return err
	})
	servers := []*Server{open(t, store, tinyOptions), open(t, store, tinyOptions), open(t, store, tinyOptions)}
	running, stop := context.WithCancel(t.Context())
	var collectors, actors sync.WaitGroup
	for _, s := range servers[:2] {
		collectors.Go(func() {
			for running.Err() == nil {
				ctx, kill := context.WithTimeout(running, time.Duration(draw(600))*time.Second)
				_, err := s.Collect(ctx, remote.CollectRequest{Grace: time.Hour, Keep: new(keptFor)}, nil)
				if err != nil && ctx.Err() == nil {
					t.Error(err)
				}
				kill()
				time.Sleep(time.Duration(draw(80)) * time.Minute)
			}
		})
	}
	var last [2]*actor
	for i := range last {
		actors.Go(func() {
			a := &actor{Volume: NewVolume(t, servers[i], ""), random: rand.New(rand.NewPCG(seed, uint64(i+1))), servers: servers}
			a.Write(Fill(0, 70, 2))
			a.past = []*Volume{a.Via(nil)}
			a.made = []time.Time{time.Now()}
			last[i] = a
			for range 80 {
				a.step()
				time.Sleep(time.Duration(a.random.IntN(20*60)) * time.Second)
			}
		})
	}
	actors.Wait()
	stop()
	collectors.Wait()
	for _, s := range servers {
		Must(t, s.Close())
	}
	time.Sleep(time.Minute) // prefetches end
	for _, a := range last {
		v := a.Via(open(t, plain, tinyOptions))
		CollectNow(t, v.Remote)
		v.Check()
		v.Verify()
	}
}
