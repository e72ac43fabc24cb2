package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"

	"github.com/dustin/go-humanize"
)

// samples are one quantity, measured once a round.
type samples []float64

func (s samples) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[len(s)/2] + sorted[(len(s)-1)/2]) / 2
}

// String gives the median and the spread: half the range, as a share of the median.
func (s samples) String() string {
	text := number(s.median())
	if spread := (slices.Max(s) - slices.Min(s)) / 2; spread > 0 && s.median() > 0 {
		text += fmt.Sprintf(" ±%.0f%%", 100*spread/s.median())
	}
	return text
}

// dividedBy divides each sample by the base's sample of the same round.
func (s samples) dividedBy(base samples) samples {
	ratios := make(samples, len(s))
	for i := range s {
		ratios[i] = s[i] / base[i]
	}
	return ratios
}

func number(x float64) string {
	if x >= 100 {
		return humanize.Comma(int64(x + 0.5))
	}
	return strconv.FormatFloat(x, 'g', 3, 64)
}

// A comparison is a line of the first table. Its first entry is ext4.
type comparison struct {
	work, unit string
	entries    []entry
}

type entry struct {
	contender, noFsync string
	rates              samples
	target             float64 // the least ratio to ext4, or 0
}

func (c comparison) ratio(e entry) float64 { return e.rates.median() / c.entries[0].rates.median() }

// shownRatio rounds down, so that a missed target never looks met.
func (c comparison) shownRatio(e entry) float64 { return math.Floor(100*c.ratio(e)) / 100 }

// A figure is a line of the second table.
type figure struct {
	work   string
	values samples
	target target
}

// A target is a bound on a median. The zero value is none.
type target struct {
	sign  string
	bound float64
}

func atMost(bound float64) target  { return target{"≤", bound} }
func atLeast(bound float64) target { return target{"≥", bound} }

func (t target) describeOutcome(value float64) string {
	if t.sign == "" {
		return ""
	}
	outcome := "met"
	if t.sign == "≤" && value > t.bound || t.sign == "≥" && value < t.bound {
		outcome = "MISSED"
	}
	return fmt.Sprintf("%s %s: %s", t.sign, number(t.bound), outcome)
}

type report struct {
	comparisons []comparison
	figures     []figure
}

func (r *report) add(work string, target target, values ...float64) {
	r.figures = append(r.figures, figure{work, values, target})
}

func (r *report) print(w io.Writer) {
	if len(r.comparisons) > 0 {
		r.printComparisons(w)
	}
	if len(r.figures) > 0 {
		fmt.Fprint(w, "| Work | Median | Target |\n|---|--:|---|\n")
	}
	for _, f := range r.figures {
		fmt.Fprintf(w, "| %s | %v | %s |\n", f.work, f.values, f.target.describeOutcome(f.values.median()))
	}
}

func (r *report) printComparisons(w io.Writer) {
	head := "| Work |"
	rule := "|---|"
	for _, e := range r.comparisons[0].entries {
		head += " " + e.contender + " |"
		rule += "--:|"
	}
	fmt.Fprintf(w, "%s\n%s\n", head, rule)
	for _, c := range r.comparisons {
		fmt.Fprintf(w, "| %s, %s | %v |", c.work, c.unit, c.entries[0].rates)
		for _, e := range c.entries[1:] {
			fmt.Fprintf(w, " %v, **%.2f×**", e.rates, c.shownRatio(e))
			if e.target > 0 {
				fmt.Fprintf(w, " (%s)", atLeast(e.target).describeOutcome(c.ratio(e)))
			}
			fmt.Fprint(w, " |")
		}
		fmt.Fprintln(w)
	}
	fmt.Fprintln(w)
	for _, e := range r.comparisons[0].entries {
		if e.noFsync != "" {
			fmt.Fprintf(w, "%s does not honour fsync: %s\n\n", e.contender, e.noFsync)
		}
	}
}
