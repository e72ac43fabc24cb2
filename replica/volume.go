package replica

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/cockroachdb/pebble/v2"

	"graft"
	"graft/replica/internal/record"
)

// ErrClosed is the error of a volume whose store has closed or removed it.
var ErrClosed = errors.New("the volume is closed")

// A Volume is this client's copy of a volume: a remote commit, the local
// commits on top of it, and one open transaction.
//
// Locks are taken in the order in which they are declared.
type Volume struct {
	store *Store
	slot  slot

	ctx    context.Context // ends when the volume closes
	cancel context.CancelFunc
	tasks  sync.WaitGroup // fetches

	// doubted says that the remote may lack the base, although it has not said so.
	doubted atomic.Bool

	// loopsMu guards the background loops.
	loopsMu     sync.Mutex
	stopLoops   func()
	committed   signal // wakes the push loop
	pullable    signal // wakes the loop that applies pulls
	reconnected signal // ends the push loop's wait after a failure

	// turn is held while base or pending may change: by a push, by the judging
	// and applying of a pull, and by a resolve.
	turn turnstile
	// pushWatchers take no other lock of the volume.
	pushWatchers pushWatchers

	// writeMu is held by whatever changes the transaction or the newest
	// commit. Unlike mu it may be held while a page is fetched.
	writeMu sync.Mutex

	// saveMu is held by a checkpoint and by reclaim, and syncMu by Persist.
	saveMu sync.Mutex
	syncMu sync.Mutex

	// mu guards all that follows. It is never held over a sync or the network.
	mu sync.Mutex
	state
	settings     []byte
	unsaved      bool    // the state differs from the index
	savedVerdict verdict // as the index has it
	failed       error   // why nothing more can be written
	unusable     error   // why nothing can be read either

	files      fileSet
	log, cache appender
	mustSync   record.Position // the end of the last record that matters
	synced     record.Position
	saved      record.Position // where the index has replay begin
	generation uint32          // counts checkpoints, from 1

	table         table
	txn           transaction
	preparedPages pageMap
	views         []*View

	fetches []*fetch
	streams streams
	use     usage

	hydrating int // calls of Hydrate in progress

	host    Host
	pending *pending
	link    link
	ages    ages
	landed  landed
}

func newVolume(s *Store, at slot) *Volume {
	v := &Volume{store: s, slot: at, committed: newSignal(), pullable: newSignal(), reconnected: newSignal(), turn: newTurnstile(), host: noHost{}}
	v.ctx, v.cancel = context.WithCancel(context.Background())
	v.present, v.dirty = roaring.New(), roaring.New()
	v.files = fileSet{fs: s.fs, dir: s.slotDir(at), byID: map[record.FileID]*file{}}
	v.log = appender{files: &v.files, fileSize: s.fileSize, rotated: s.work.raise}
	v.cache = v.log
	v.cache.written.File = cacheFiles
	v.table = table{
		index: s.index, slot: at, files: &v.files,
		rows: roaring.New(), loaded: map[chunkID]runs{}, changed: roaring.New(),
	}
	v.txn = newTransaction(&v.files)
	v.preparedPages.files = &v.files
	v.use = usage{once: roaring.New(), again: roaring.New()}
	return v
}

// ID returns the volume's id, which changes when a conflict is resolved by a fork.
func (v *Volume) ID() graft.VolumeID {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.base.Volume
}

// Name returns the volume's name, if it has one.
func (v *Volume) Name() string {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.name
}

// Dir returns a directory that lives as long as the volume is known here. Its
// host may keep there whatever is not named like a log or cache file.
func (v *Volume) Dir() string { return v.files.dir }

// Err returns why the volume cannot be used at all, or nil.
func (v *Volume) Err() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.unusable
}

// Settings returns what the volume was given to keep.
func (v *Volume) Settings() []byte {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.settings
}

// SetSettings durably keeps bytes that mean nothing to the replica.
func (v *Volume) SetSettings(settings []byte) error {
	v.saveMu.Lock()
	defer v.saveMu.Unlock()
	if v.ctx.Err() != nil {
		return ErrClosed
	}
	if err := v.store.space.need(indexReserve); err != nil {
		return err
	}
	if err := v.store.index.db.Set(v.slot.key(settingsTag), settings, pebble.Sync); err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.settings = settings
	return nil
}

// shut stops all work on the volume, after an optional last checkpoint.
func (v *Volume) shut(save bool) error {
	v.mu.Lock()
	v.cancel() // under mu, so that no fetch starts after the wait below
	v.mu.Unlock()
	v.Sync(SyncOptions{})
	v.tasks.Wait()

	v.saveMu.Lock()
	defer v.saveMu.Unlock()
	var err error
	if save {
		err = v.checkpoint(true)
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.failed, v.unusable = ErrClosed, ErrClosed
	v.log.leave()
	v.cache.leave()
	for _, f := range v.files.byID {
		if f.users == 0 {
			f.close()
		}
	}
	return err
}
