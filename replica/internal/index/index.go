package replica

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"google.golang.org/protobuf/proto"

	"graft"
)

// The index is a Pebble database. Numbers in its keys are big-endian.
//
//	"store"              localpb.Store
//	'v' slot 'c' chunk   the runs of a row of the table
//	'v' slot 'f' file    localpb.File
//	'v' slot 'g' number  nothing; see below
//	'v' slot 'o'         the owner's settings
//	'v' slot 'r'         localpb.Standing
//	'v' slot 's'         localpb.State
//
// Pebble takes damage to its manifest for a torn tail, and may then forget some
// batches and keep later ones. Stale rows would point at old versions of pages,
// which pass their checks. So a volume starts with the 'g' keys 0 and 1, and
// each checkpoint replaces the higher by the next: after such a loss there are
// more or fewer than two.
type index struct {
	db  *pebble.DB
	dir string
}

// A slot numbers a volume within its store. It stays when a fork gives the
// volume another id.
type slot uint64

const (
	storeKey = "store"

	chunkTag      = 'c'
	fileTag       = 'f'
	generationTag = 'g'
	settingsTag   = 'o'
	standingTag   = 'r'
	stateTag      = 's'
)

func (s slot) prefix() []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 14), 'v'), uint64(s))
}

func (s slot) key(tag byte) []byte { return append(s.prefix(), tag) }

func (s slot) numberedKey(tag byte, n uint32) []byte {
	return binary.BigEndian.AppendUint32(s.key(tag), n)
}

func openIndex(fs vfs.FS, dir string, log *slog.Logger) (*index, error) {
	opts := &pebble.Options{
		FS:                 orderedFS{fs},
		FormatMajorVersion: pebble.FormatTableFormatV6,
		CacheSize:          8 << 20,
		MemTableSize:       1 << 20,
		Logger:             pebbleLogger{log},
		// Pebble would end the process; the read's own error is enough.
		EventListener: &pebble.EventListener{DataCorruption: func(info pebble.DataCorruptionInfo) {
			log.Error("the index is damaged", "file", info.Path, "err", info.Details)
		}},
	}
	// The default scheduler wakes ten times a second, to follow a limit on
	// compactions that here is always one.
	opts.Experimental.CompactionScheduler = pebble.NewConcurrencyLimitSchedulerWithNoPeriodicGrantingForTest()
	db, err := pebble.Open(dir, opts)
	if err != nil {
		return nil, fmt.Errorf("index %s: %w", dir, classifyIndexError(err))
	}
	return &index{db, dir}, nil
}

// orderedFS syncs the directory around the making of a marker, the file by which
// Pebble names its manifest. Pebble makes the manifest and its marker and removes
// the old marker, all under one sync; a power cut may keep any of the three.
type orderedFS struct{ vfs.FS }

func (fs orderedFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if !strings.HasPrefix(fs.PathBase(name), "marker.") {
		return fs.FS.Create(name, category)
	}
	if err := syncDir(fs, fs.PathDir(name)); err != nil {
		return nil, err
	}
	f, err := fs.FS.Create(name, category)
	if err != nil {
		return nil, err
	}
	if err := syncDir(fs, fs.PathDir(name)); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

func classifyIndexError(err error) error {
	if pebble.IsCorruptionError(err) {
		return fmt.Errorf("%w: %w", graft.ErrDamaged, err)
	}
	return err
}

// get returns nil for a key that is not there.
func (x *index) get(key []byte) ([]byte, error) {
	value, closer, err := x.db.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, classifyIndexError(err)
	}
	value = bytes.Clone(value)
	return value, closer.Close()
}

// scan calls each for the keys that numberedKey makes with that tag.
func (x *index) scan(s slot, tag byte, each func(n uint32, value []byte) error) error {
	it, err := x.db.NewIter(&pebble.IterOptions{LowerBound: s.key(tag), UpperBound: s.key(tag + 1)})
	if err != nil {
		return err
	}
	for it.First(); it.Valid() && err == nil; it.Next() {
		err = each(binary.BigEndian.Uint32(it.Key()[len(it.Key())-4:]), it.Value())
	}
	return errors.Join(err, classifyIndexError(it.Close()))
}

// slots returns the slots that have any key.
func (x *index) slots() ([]slot, error) {
	it, err := x.db.NewIter(&pebble.IterOptions{LowerBound: []byte{'v'}, UpperBound: []byte{'v' + 1}})
	if err != nil {
		return nil, err
	}
	var slots []slot
	for ok := it.First(); ok; {
		s := slot(binary.BigEndian.Uint64(it.Key()[1:]))
		slots = append(slots, s)
		ok = it.SeekGE((s + 1).prefix())
	}
	return slots, classifyIndexError(it.Close())
}

func setMessage(batch *pebble.Batch, key []byte, m proto.Message) error {
	b, err := proto.Marshal(m)
	if err != nil {
		return err
	}
	return batch.Set(key, b, nil)
}

// unmarshal refuses what a later release added, which this one would lose.
func unmarshal(b []byte, m proto.Message) error {
	if err := proto.Unmarshal(b, m); err != nil {
		return fmt.Errorf("%w: %w", graft.ErrDamaged, err)
	}
	if len(m.ProtoReflect().GetUnknown()) > 0 {
		return fmt.Errorf("%w: written by a later release of Graft", graft.ErrUnsupported)
	}
	return nil
}

type pebbleLogger struct{ log *slog.Logger }

func (l pebbleLogger) Infof(format string, args ...any) { l.log.Debug(fmt.Sprintf(format, args...)) }

func (l pebbleLogger) Errorf(format string, args ...any) { l.log.Error(fmt.Sprintf(format, args...)) }

// Fatalf must not return. Nothing is lost: the next start replays the logs.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	panic("index: " + fmt.Sprintf(format, args...))
}
