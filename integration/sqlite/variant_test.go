package sqlite

import (
	"slices"
	"strings"
	"testing"

	h "graft/integration/harness"
)

// eachVariant runs a parallel subtest for each combination of a journal mode,
// passthrough or not, and one choice from each list. A short run takes only enough
// combinations to cover every pair of choices.
func eachVariant(t *testing.T, journals []string, lists [][]string, test func(s fixture, choices []string)) {
	t.Parallel()
	variants := product(slices.Concat([][]string{journals, {"passthrough", "plain"}}, lists))
	if !h.Long() {
		variants = coverPairs(variants)
	}
	for _, choices := range variants {
		t.Run(strings.Join(choices, ","), func(t *testing.T) {
			t.Parallel()
			test(fixture{t, choices[0], choices[1] == "passthrough"}, choices[2:])
		})
	}
}

func product(lists [][]string) [][]string {
	variants := [][]string{nil}
	for _, list := range lists {
		var longer [][]string
		for _, variant := range variants {
			for _, choice := range list {
				longer = append(longer, append(slices.Clone(variant), choice))
			}
		}
		variants = longer
	}
	return variants
}

// A pair is two choices of a variant, with their positions in it.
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

func newPairs(choices []string, met map[pair]bool) []pair {
	var pairs []pair
	for j, second := range choices {
		for i, first := range choices[:j] {
			if p := (pair{i, j, first, second}); !met[p] {
				pairs = append(pairs, p)
			}
		}
	}
	return pairs
}
