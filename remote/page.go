package remote

import "iter"

// PagesOf returns pages that are in memory as the sequence that WritePages takes.
func PagesOf(pages []Page) iter.Seq2[Page, error] {
	return func(yield func(Page, error) bool) {
		for _, page := range pages {
			if !yield(page, nil) {
				return
			}
		}
	}
}
