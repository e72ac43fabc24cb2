package index

// A Generation counts the batches that have been written for a volume, to detect
// that one was lost.
//
// Pebble takes damage to its manifest for a torn tail, and may then forget some
// batches while it keeps later ones. The stale rows would point at old versions
// of pages, whose checksums are valid. So a volume starts with the generation
// keys 0 and 1, and each batch replaces the higher key with the next number.
// After a batch is lost in the middle, there are more or fewer than two keys.
type Generation uint32

// FirstGeneration is the generation of a new volume.
const FirstGeneration Generation = 1

// StartGenerations adds the generation keys of a new volume.
func (b *Batch) StartGenerations(s Slot) {
	b.Set(s.NumberedKey(GenerationTag, 0), nil)
	b.Set(s.NumberedKey(GenerationTag, uint32(FirstGeneration)), nil)
}

// AdvanceGeneration moves the volume from its current generation to the next.
func (b *Batch) AdvanceGeneration(s Slot, current Generation) {
	b.Delete(s.NumberedKey(GenerationTag, uint32(current)))
	b.Set(s.NumberedKey(GenerationTag, uint32(current+1)), nil)
}

// Generation returns the volume's current generation, or ErrLostWrites.
func (db *DB) Generation(s Slot) (Generation, error) {
	var found []uint32
	err := db.Scan(s, GenerationTag, func(n uint32, _ []byte) error {
		found = append(found, n)
		return nil
	})
	if err != nil {
		return 0, err
	}
	if len(found) != 2 || found[0] != 0 {
		return 0, ErrLostWrites
	}
	return Generation(found[1]), nil
}
