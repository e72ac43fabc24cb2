package index

import "encoding/binary"

// A Slot numbers a volume within its store. It stays the same when a fork gives
// the volume another id.
type Slot uint64

// A Tag says what kind of row a key of a volume names.
type Tag byte

// The tags. The package comment lists their values.
const (
	ChunkTag        Tag = 'c'
	FileTag         Tag = 'f'
	GenerationTag   Tag = 'g'
	SettingsTag     Tag = 'o'
	RemoteStatusTag Tag = 'r'
	StateTag        Tag = 's'
)

// StoreKey is the key of the row that describes the whole store.
const StoreKey = "store"

const volumePrefix = 'v'

func (s Slot) prefix() []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 14), volumePrefix), uint64(s))
}

// Key returns the key of the volume's only row with that tag.
func (s Slot) Key(tag Tag) []byte { return append(s.prefix(), byte(tag)) }

// NumberedKey returns the key of one of the volume's rows with that tag.
func (s Slot) NumberedKey(tag Tag, n uint32) []byte {
	return binary.BigEndian.AppendUint32(s.Key(tag), n)
}
