package remote

import (
	"iter"

	"graft/internal/pageset"
)

// A Page is one page of a volume.
type Page struct {
	Index pageset.Index
	// Data has graft.PageSize bytes. Any that are beyond the volume's length are zeros.
	Data []byte
}

// PagesOf turns a slice of pages into the sequence that WritePages takes.
func PagesOf(pages []Page) iter.Seq2[Page, error] {
	return func(yield func(Page, error) bool) {
		for _, page := range pages {
			if !yield(page, nil) {
				return
			}
		}
	}
}
