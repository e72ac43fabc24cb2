// Package human parses the values that users type: sizes, durations, points in history,
// owners and modes. It also formats sizes and counts.
package human

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

var (
	errSize     = errors.New("a size looks like 512MiB or 1.5G")
	errDuration = errors.New("a duration looks like 30s, 12h or 7d")
	errCapitalM = errors.New("a capital M could mean month or minute: write mo or m")
)

// ParseSize returns a number of bytes. G and GB are 10⁹ of them, GiB 2³⁰.
func ParseSize(text string) (int64, error) {
	// A comma is refused, because it could be a decimal point or a thousands separator.
	n, err := humanize.ParseBytes(strings.TrimSpace(text))
	if err != nil || n > math.MaxInt64 || strings.Contains(text, ",") {
		return 0, errSize
	}
	return int64(n), nil
}

// Size formats a number of bytes in a form that ParseSize accepts.
func Size(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// Count formats n followed by the noun, to which it adds "s" unless n is 1.
func Count[N int | int64 | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}

const day = 24 * time.Hour

var durationTerm = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)\s*([a-zA-Zµ]+)\s*`)

func durationUnit(word string) time.Duration {
	switch word {
	case "ns":
		return time.Nanosecond
	case "us", "µs":
		return time.Microsecond
	case "ms":
		return time.Millisecond
	case "s", "sec", "secs", "second", "seconds":
		return time.Second
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour
	case "d", "day", "days":
		return day
	case "w", "week", "weeks":
		return 7 * day
	case "mo", "month", "months":
		return 30 * day
	case "y", "yr", "yrs", "year", "years":
		return 365 * day
	}
	return 0
}

// ParseDuration reads terms such as "1d12h" or "10 minutes". Only 0 needs no
// unit, and no duration is negative.
func ParseDuration(text string) (time.Duration, error) {
	rest := strings.TrimSpace(text)
	if rest == "0" {
		return 0, nil
	}
	var total float64
	for first := true; first || rest != ""; first = false {
		term := durationTerm.FindStringSubmatch(rest)
		if term == nil {
			return 0, errDuration
		}
		if term[2] == "M" {
			return 0, errCapitalM
		}
		n, err := strconv.ParseFloat(term[1], 64)
		unit := durationUnit(strings.ToLower(term[2]))
		total += n * float64(unit)
		if err != nil || unit == 0 || total >= math.MaxInt64 {
			return 0, errDuration
		}
		rest = rest[len(term[0]):]
	}
	return time.Duration(math.Round(total)), nil
}
