package simulation

import (
	"math/rand/v2"
	"testing"

	"graft/replica"
)

// smallOptions make files fill up and the cache overflow every few steps.
func smallOptions(rng *rand.Rand) replica.Options {
	return replica.Options{
		FileSize:  []int64{1, 20 << 10, 200 << 10, 4 << 20}[rng.IntN(4)],
		CacheSize: []int64{1, 60 << 10, 1 << 30}[rng.IntN(3)],
	}
}

// One writer and one follower, with no faults: every step must work, and give
// what a plain file gives.
func TestVolumeBehavesAsAFile(t *testing.T) {
	eachSeed(t, 6, func(w *world) {
		rng := w.random(100)
		c := w.newClient(smallOptions(rng), false)
		follower := w.newClient(smallOptions(rng), false)
		follow := func(step func()) func() {
			return func() {
				step()
				follower.check()
			}
		}
		steps := []choice{
			{30, c.write}, {6, c.punch}, {4, c.truncate}, {10, c.read}, {4, c.readAll}, {4, c.seek}, {6, c.useView},
			{10, c.commit}, {4, c.prepare}, {2, c.rollback}, {3, c.persist},
			{6, c.push}, {1, c.pull}, {8, c.reclaim}, {1, c.hydrate}, {1, c.verify}, {1, c.restart}, {1, c.removeVolume},
			{4, follow(follower.pull)}, {4, follow(follower.readAll)}, {3, follow(follower.useView)},
			{3, follow(follower.reclaim)}, {1, follow(follower.hydrate)},
		}
		for i := 0; i < 300 && c.ready(); i++ {
			choose(rng, steps)
			c.check()
		}
		w.newClient(replica.Options{}, false)
		w.finish()
	})
}
