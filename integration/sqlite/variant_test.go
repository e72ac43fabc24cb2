package sqlite

import (
	"slices"
	"strings"
	"testing"

	h "graft/integration/harness"
)

// eachVariant runs a parallel subtest for each way to pick a journal mode,
// passthrough or not, and one word of each list. A short run takes only so many
// of them that any two words meet.
func eachVariant(t *testing.T, journals []string, lists [][]string, test func(s setting, words []string)) {
	t.Parallel()
	variants := product(slices.Concat([][]string{journals, {"passthrough", "plain"}}, lists))
	if !h.Long() {
		variants = coverPairs(variants)
	}
	for _, words := range variants {
		t.Run(strings.Join(words, ","), func(t *testing.T) {
			t.Parallel()
			test(setting{t, words[0], words[1] == "passthrough"}, words[2:])
		})
	}
}

func product(lists [][]string) [][]string {
	variants := [][]string{nil}
	for _, list := range lists {
		var longer [][]string
		for _, variant := range variants {
			for _, word := range list {
				longer = append(longer, append(slices.Clone(variant), word))
			}
		}
		variants = longer
	}
	return variants
}

// A pair is two words of a variant, with their places in it.
type pair struct {
	i, j          int
	first, second string
}

func coverPairs(variants [][]string) [][]string {
	var chosen [][]string
	met := map[pair]bool{}
	for {
		best := slices.MaxFunc(variants, func(a, b []string) int {
			return len(newPairs(a, met)) - len(newPairs(b, met))
		})
		pairs := newPairs(best, met)
		if len(pairs) == 0 {
			return chosen
		}
		for _, p := range pairs {
			met[p] = true
		}
		chosen = append(chosen, best)
	}
}

func newPairs(words []string, met map[pair]bool) []pair {
	var pairs []pair
	for j, second := range words {
		for i, first := range words[:j] {
			if p := (pair{i, j, first, second}); !met[p] {
				pairs = append(pairs, p)
			}
		}
	}
	return pairs
}
