// Package index is the Pebble database that all volumes of a store share. It
// holds each volume's page table, and its state as of a position in its log.
//
// Numbers in keys are big-endian.
//
//	"store"              localpb.Store
//	'v' slot 'c' chunk   a row of the page table: the encoded runs of the chunk
//	'v' slot 'f' file    localpb.File
//	'v' slot 'g' number  empty; see Generation
//	'v' slot 'o'         the settings of the volume's owner
//	'v' slot 'r'         localpb.RemoteStatus
//	'v' slot 's'         localpb.State
package index

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"google.golang.org/protobuf/proto"

	"graft"
)

// ErrLostWrites says that rows which must exist are missing.
var ErrLostWrites = fmt.Errorf("%w: it has lost some of what was written to it", graft.ErrDamaged)

// A DB is an open index. It is safe for concurrent use.
type DB struct {
	pebble *pebble.DB
	dir    string
}

// Open opens the index in dir, and creates it if there is none.
func Open(fs vfs.FS, dir string, log *slog.Logger) (*DB, error) {
	opts := &pebble.Options{
		FS:                 markerSyncFS{fs},
		FormatMajorVersion: pebble.FormatTableFormatV6,
		CacheSize:          8 << 20,
		MemTableSize:       1 << 20,
		Logger:             pebbleLogger{log},
		// By default Pebble ends the process. The read that found the damage
		// returns an error, which is enough.
		EventListener: &pebble.EventListener{DataCorruption: func(info pebble.DataCorruptionInfo) {
			log.Error("the index is damaged", "file", info.Path, "err", info.Details)
		}},
	}
	opts.Experimental.CompactionScheduler = &serialScheduler{}
	db, err := pebble.Open(dir, opts)
	if err != nil {
		return nil, fmt.Errorf("index %s: %w", dir, classify(err))
	}
	return &DB{db, dir}, nil
}

// Close closes the index.
func (db *DB) Close() error { return db.pebble.Close() }

// Dir returns the index's directory.
func (db *DB) Dir() string { return db.dir }

// Pebble returns the underlying database, for inspecting rows of any kind.
func (db *DB) Pebble() *pebble.DB { return db.pebble }

// Annotate adds the index's directory to an error. It returns nil for nil.
func (db *DB) Annotate(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("index %s: %w", db.dir, err)
}

func classify(err error) error {
	if pebble.IsCorruptionError(err) {
		return fmt.Errorf("%w: %w", graft.ErrDamaged, err)
	}
	return err
}

// Get returns the value of a key, or nil if the key does not exist.
func (db *DB) Get(key []byte) ([]byte, error) {
	value, closer, err := db.pebble.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, classify(err)
	}
	value = bytes.Clone(value)
	return value, closer.Close()
}

// Set durably writes one row.
func (db *DB) Set(key, value []byte) error { return db.pebble.Set(key, value, pebble.Sync) }

// DeleteSlot durably deletes all rows of a volume.
func (db *DB) DeleteSlot(s Slot) error {
	return db.pebble.DeleteRange(s.prefix(), (s + 1).prefix(), pebble.Sync)
}

// Scan calls each, in order, for the volume's numbered rows with that tag. The
// value is valid only during the call.
func (db *DB) Scan(s Slot, tag Tag, each func(n uint32, value []byte) error) error {
	it, err := db.pebble.NewIter(&pebble.IterOptions{LowerBound: s.Key(tag), UpperBound: s.Key(tag + 1)})
	if err != nil {
		return err
	}
	for it.First(); it.Valid() && err == nil; it.Next() {
		err = each(binary.BigEndian.Uint32(it.Key()[len(it.Key())-4:]), it.Value())
	}
	return errors.Join(err, classify(it.Close()))
}

// Slots returns the slots that have at least one row.
func (db *DB) Slots() ([]Slot, error) {
	it, err := db.pebble.NewIter(&pebble.IterOptions{LowerBound: []byte{volumePrefix}, UpperBound: []byte{volumePrefix + 1}})
	if err != nil {
		return nil, err
	}
	var slots []Slot
	for ok := it.First(); ok; {
		s := Slot(binary.BigEndian.Uint64(it.Key()[1:]))
		slots = append(slots, s)
		ok = it.SeekGE((s + 1).prefix())
	}
	return slots, classify(it.Close())
}

// Unmarshal parses a stored message. It refuses one with fields that a later
// release added, because this release would drop them when it stores the message again.
func Unmarshal(b []byte, m proto.Message) error {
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

// Fatalf must not return. The panic loses no data: the next start replays the logs.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	panic("index: " + fmt.Sprintf(format, args...))
}
