package index

import (
	"errors"

	"github.com/cockroachdb/pebble/v2"
	"google.golang.org/protobuf/proto"
)

// A Batch is a set of writes that take effect atomically. It collects the errors
// of its writes, and Commit returns them.
type Batch struct {
	pebble *pebble.Batch
	err    error
}

// NewBatch returns an empty batch, which the caller must close.
func (db *DB) NewBatch() *Batch { return &Batch{pebble: db.pebble.NewBatch()} }

// Set adds a write of a row. It copies the key and the value.
func (b *Batch) Set(key, value []byte) { b.err = errors.Join(b.err, b.pebble.Set(key, value, nil)) }

// SetMessage adds a write of a row whose value is a message.
func (b *Batch) SetMessage(key []byte, m proto.Message) {
	value, err := proto.Marshal(m)
	b.err = errors.Join(b.err, err)
	b.Set(key, value)
}

// Delete adds a deletion of a row.
func (b *Batch) Delete(key []byte) { b.err = errors.Join(b.err, b.pebble.Delete(key, nil)) }

// Size returns the batch's size in bytes.
func (b *Batch) Size() int64 { return int64(b.pebble.Len()) }

// Commit applies the writes. If durable is set, it also waits for the disk.
func (b *Batch) Commit(durable bool) error {
	if b.err != nil {
		return b.err
	}
	return b.pebble.Commit(&pebble.WriteOptions{Sync: durable})
}

// Close frees the batch.
func (b *Batch) Close() { _ = b.pebble.Close() }
