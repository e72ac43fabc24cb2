package tracker

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"

	"graft"
	"graft/internal/pageset"
)

// A draft keeps an open transaction that is held back. It is a header and then
// records, which replay the transaction on the last commit. Numbers are little-endian.
//
//	header  "GRAFTHLD" | version (4) | the volume's count of commits (8) | CRC-32C (4)
//	record  kind (1) | offset (8) | length (8) | a write's data | CRC-32C (4)
//
// The header and the first records are written whole, before the file gets its
// name. Later records are appended, each before its change is acknowledged. Replay stops
// at the first bad one: that is a tail which no fsync has covered.
type draft struct {
	file File
	size int64
	// firstSize is the size that it had when it was written whole.
	firstSize int64
}

const (
	draftMagic      = "GRAFTHLD"
	draftVersion    = 1
	draftHeaderSize = 24
	recordHeadSize  = 17
	checksumSize    = 4

	// factsRecord has a hold's facts in the bits of its offset.
	factsRecord changeKind = 16

	// largestRecord bounds a write's data.
	largestRecord = 1 << 20
	// draftSlack is how far a draft may outgrow twice its first size.
	draftSlack = 64 << 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func withChecksum(b []byte) []byte {
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func checksumHolds(b []byte) bool {
	end := len(b) - checksumSize
	return crc32.Checksum(b[:end], castagnoli) == binary.LittleEndian.Uint32(b[end:])
}

func encodeRecord(c change) []byte {
	b := make([]byte, 0, recordHeadSize+len(c.data)+checksumSize)
	b = append(b, byte(c.kind))
	b = binary.LittleEndian.AppendUint64(b, uint64(c.offset))
	b = binary.LittleEndian.AppendUint64(b, uint64(c.length)+uint64(len(c.data)))
	return withChecksum(append(b, c.data...))
}

func (f holdFacts) record() change {
	c := change{kind: factsRecord}
	for bit, set := range [...]bool{f.doubtful, f.written, f.builtOn, f.finished} {
		if set {
			c.offset |= 1 << bit
		}
	}
	return c
}

func factsOf(c change) holdFacts {
	return holdFacts{doubtful: c.offset&1 != 0, written: c.offset&2 != 0, builtOn: c.offset&4 != 0, finished: c.offset&8 != 0}
}

// newDraft writes the volume's open transaction to the store's draft.
func newDraft(store Store, volume Volume, facts holdFacts) (*draft, error) {
	err := store.WriteDraft(func(to io.Writer) error {
		w := bufio.NewWriter(to)
		header := binary.LittleEndian.AppendUint32([]byte(draftMagic), draftVersion)
		header = binary.LittleEndian.AppendUint64(header, volume.Commits())
		// The writer keeps its first error for Flush.
		_, _ = w.Write(withChecksum(header))
		_, _ = w.Write(encodeRecord(change{kind: truncateChange, offset: volume.Length()}))
		buf := make([]byte, largestRecord)
		for first, end := range pageset.Pieces(volume.UncommittedPages(), largestRecord/graft.PageSize) {
			offset := int64(first) * graft.PageSize
			data, err := readUpTo(volume, buf[:(end-first)*graft.PageSize], offset)
			if err != nil {
				return err
			}
			if len(data) > 0 {
				_, _ = w.Write(encodeRecord(change{kind: writeChange, offset: offset, data: data}))
			}
		}
		// The facts come last, and so vouch for all before them.
		_, _ = w.Write(encodeRecord(facts.record()))
		return w.Flush()
	})
	if err != nil {
		return nil, err
	}
	f, err := store.OpenDraft()
	if err != nil {
		return nil, err
	}
	size, err := f.Size()
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return &draft{file: f, size: size, firstSize: size}, nil
}

var errDraftDamaged = fmt.Errorf("the draft of what was held back is %w", graft.ErrDamaged)

// base returns the count of commits that the draft was written on.
func (d *draft) base() (uint64, error) {
	header, err := readUpTo(d.file, make([]byte, draftHeaderSize), 0)
	if err != nil {
		return 0, err
	}
	if len(header) < draftHeaderSize || string(header[:len(draftMagic)]) != draftMagic || !checksumHolds(header) {
		return 0, errDraftDamaged
	}
	if version := binary.LittleEndian.Uint32(header[8:]); version != draftVersion {
		return 0, fmt.Errorf("%w: the draft of what was held back has version %d", graft.ErrUnsupported, version)
	}
	return binary.LittleEndian.Uint64(header[12:]), nil
}

// replay makes the draft the volume's open transaction.
func (d *draft) replay(volume Volume) (facts holdFacts, err error) {
	volume.Rollback()
	r := bufio.NewReader(io.NewSectionReader(d.file, draftHeaderSize, math.MaxInt64-draftHeaderSize))
	size := int64(draftHeaderSize)
	for whole := false; ; {
		c, ok, err := readRecord(r)
		switch {
		case err != nil:
			return facts, err
		case !ok && !whole:
			return facts, errDraftDamaged
		case !ok:
			d.size = size
			return facts, d.file.Truncate(size)
		case c.kind == factsRecord:
			facts = factsOf(c)
			whole = true
		default:
			if _, err := c.applyTo(volume); err != nil {
				return facts, err
			}
		}
		size += int64(recordHeadSize + len(c.data) + checksumSize)
	}
}

// reload is replay after the open transaction was used for something that failed.
func (d *draft) reload(volume Volume) error {
	_, err := d.replay(volume)
	return err
}

// readRecord reports false at the end, and at a bad record.
func readRecord(r *bufio.Reader) (change, bool, error) {
	head, err := r.Peek(recordHeadSize)
	if err != nil {
		return change{}, false, unlessEnd(err)
	}
	c := change{kind: changeKind(head[0]), offset: int64(binary.LittleEndian.Uint64(head[1:]))}
	length := binary.LittleEndian.Uint64(head[9:])
	if c.kind != writeChange {
		c.length = int64(length)
		length = 0
	}
	if length > largestRecord {
		return change{}, false, nil
	}
	b := make([]byte, recordHeadSize+length+checksumSize)
	if _, err := io.ReadFull(r, b); err != nil {
		return change{}, false, unlessEnd(err)
	}
	c.data = b[recordHeadSize:][:length]
	return c, checksumHolds(b), nil
}

func unlessEnd(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil
	}
	return err
}

func (d *draft) add(c change) error {
	for len(c.data) > largestRecord {
		if err := d.add(change{kind: writeChange, offset: c.offset, data: c.data[:largestRecord]}); err != nil {
			return err
		}
		c.offset += largestRecord
		c.data = c.data[largestRecord:]
	}
	record := encodeRecord(c)
	if _, err := d.file.WriteAt(record, d.size); err != nil {
		return err
	}
	d.size += int64(len(record))
	return nil
}

func (d *draft) addFacts(facts holdFacts) error { return d.add(facts.record()) }

// oversized reports whether writing it anew is worth the time.
func (d *draft) oversized() bool { return d.size > 2*d.firstSize+draftSlack }

func (d *draft) sync() error { return d.file.Sync() }

func (d *draft) close() { _ = d.file.Close() } // sync reports what a writer must know
