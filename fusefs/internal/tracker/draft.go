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

// A draftFile stores an open transaction that is withheld. It has a header and then
// records. Replaying the records on the last commit gives the transaction. Numbers are
// little-endian.
//
//	header  "GRAFTHLD" | version (4) | the volume's count of commits (8) | CRC-32C (4)
//	record  kind (1) | offset (8) | length (8) | a write's data | CRC-32C (4)
//
// The header and the initial records are written and synced before the file gets its name.
// Each later record is appended before its change is acknowledged. Replay stops at the
// first invalid record, which can only belong to a tail that no fsync has covered.
type draftFile struct {
	file File
	size int64
	// initialSize is the size of the file before any record was appended.
	initialSize int64
}

const (
	draftMagic       = "GRAFTHLD"
	draftVersion     = 1
	draftHeaderSize  = 24
	recordHeaderSize = 17
	checksumSize     = 4

	// factsRecord stores withheldFacts in the bits of its offset.
	factsRecord changeKind = 16

	// maxRecordData is the most data in one record. A larger write is split.
	maxRecordData = 1 << 20
	// draftGrowthLimit is how far a draft may grow beyond twice its initial size before it
	// is rewritten.
	draftGrowthLimit = 64 << 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func withChecksum(b []byte) []byte {
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func checksumValid(b []byte) bool {
	end := len(b) - checksumSize
	return crc32.Checksum(b[:end], castagnoli) == binary.LittleEndian.Uint32(b[end:])
}

func encodeRecord(c change) []byte {
	b := make([]byte, 0, recordHeaderSize+len(c.data)+checksumSize)
	b = append(b, byte(c.kind))
	b = binary.LittleEndian.AppendUint64(b, uint64(c.offset))
	b = binary.LittleEndian.AppendUint64(b, uint64(c.length)+uint64(len(c.data)))
	return withChecksum(append(b, c.data...))
}

func (f withheldFacts) record() change {
	c := change{kind: factsRecord}
	for bit, set := range [...]bool{f.maybeTorn, f.written, f.journaledSince, f.writerUnlocked, f.own.journal, f.own.wal} {
		if set {
			c.offset |= 1 << bit
		}
	}
	return c
}

func factsFromRecord(c change) withheldFacts {
	return withheldFacts{
		maybeTorn:      c.offset&1 != 0,
		written:        c.offset&2 != 0,
		journaledSince: c.offset&4 != 0,
		writerUnlocked: c.offset&8 != 0,
		own:            ownSideFiles{journal: c.offset&16 != 0, wal: c.offset&32 != 0},
	}
}

// writeDraft stores the volume's open transaction as the draft, and opens the draft for
// appending.
func writeDraft(store Store, volume Volume, facts withheldFacts) (*draftFile, error) {
	err := store.WriteDraft(func(to io.Writer) error {
		w := bufio.NewWriter(to)
		header := binary.LittleEndian.AppendUint32([]byte(draftMagic), draftVersion)
		header = binary.LittleEndian.AppendUint64(header, volume.Commits())
		// A bufio.Writer remembers its first error, and Flush returns it.
		_, _ = w.Write(withChecksum(header))
		_, _ = w.Write(encodeRecord(change{kind: truncateChange, offset: volume.Length()}))
		buf := make([]byte, maxRecordData)
		for first, end := range pageset.Pieces(volume.UncommittedPages(), maxRecordData/graft.PageSize) {
			offset := int64(first) * graft.PageSize
			data, err := readUpTo(volume, buf[:(end-first)*graft.PageSize], offset)
			if err != nil {
				return err
			}
			if len(data) > 0 {
				_, _ = w.Write(encodeRecord(change{kind: writeChange, offset: offset, data: data}))
			}
		}
		// The facts come last, so replay knows from them that the initial records are
		// complete.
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
	return &draftFile{file: f, size: size, initialSize: size}, nil
}

var errDraftDamaged = fmt.Errorf("the draft of what was held back is %w", graft.ErrDamaged)

// commitCount returns how many commits the volume had when the draft was written.
func (d *draftFile) commitCount() (uint64, error) {
	header, err := readUpTo(d.file, make([]byte, draftHeaderSize), 0)
	if err != nil {
		return 0, err
	}
	if len(header) < draftHeaderSize || string(header[:len(draftMagic)]) != draftMagic || !checksumValid(header) {
		return 0, errDraftDamaged
	}
	if version := binary.LittleEndian.Uint32(header[8:]); version != draftVersion {
		return 0, fmt.Errorf("%w: the draft of what was held back has version %d", graft.ErrUnsupported, version)
	}
	return binary.LittleEndian.Uint64(header[12:]), nil
}

// replay makes the draft's content the volume's open transaction, and cuts an invalid tail
// off the file.
func (d *draftFile) replay(volume Volume) (facts withheldFacts, err error) {
	volume.Rollback()
	r := bufio.NewReader(io.NewSectionReader(d.file, draftHeaderSize, math.MaxInt64-draftHeaderSize))
	size := int64(draftHeaderSize)
	for sawFacts := false; ; {
		c, ok, err := readRecord(r)
		switch {
		case err != nil:
			return facts, err
		case !ok && !sawFacts:
			return facts, errDraftDamaged
		case !ok:
			d.size = size
			return facts, d.file.Truncate(size)
		case c.kind == factsRecord:
			facts = factsFromRecord(c)
			sawFacts = true
		default:
			if _, err := c.applyTo(volume); err != nil {
				return facts, err
			}
		}
		size += int64(recordHeaderSize + len(c.data) + checksumSize)
	}
}

// readRecord reports false at the end of the file, and at an invalid record.
func readRecord(r *bufio.Reader) (change, bool, error) {
	head, err := r.Peek(recordHeaderSize)
	if err != nil {
		return change{}, false, ignoreEOF(err)
	}
	c := change{kind: changeKind(head[0]), offset: int64(binary.LittleEndian.Uint64(head[1:]))}
	length := binary.LittleEndian.Uint64(head[9:])
	if c.kind != writeChange {
		c.length = int64(length)
		length = 0
	}
	if length > maxRecordData {
		return change{}, false, nil
	}
	b := make([]byte, recordHeaderSize+length+checksumSize)
	if _, err := io.ReadFull(r, b); err != nil {
		return change{}, false, ignoreEOF(err)
	}
	c.data = b[recordHeaderSize:][:length]
	return c, checksumValid(b), nil
}

func ignoreEOF(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil
	}
	return err
}

func (d *draftFile) add(c change) error {
	for len(c.data) > maxRecordData {
		if err := d.add(change{kind: writeChange, offset: c.offset, data: c.data[:maxRecordData]}); err != nil {
			return err
		}
		c.offset += maxRecordData
		c.data = c.data[maxRecordData:]
	}
	record := encodeRecord(c)
	if _, err := d.file.WriteAt(record, d.size); err != nil {
		return err
	}
	d.size += int64(len(record))
	return nil
}

// oversized reports whether the draft has grown enough to be worth rewriting.
func (d *draftFile) oversized() bool { return d.size > 2*d.initialSize+draftGrowthLimit }

func (d *draftFile) close() { _ = d.file.Close() } // write errors are reported by Sync
