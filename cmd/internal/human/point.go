package human

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"

	"graft"
)

var errPoint = errors.New(`a point is a commit number (42), a time ("2026-03-01 14:05") or an age ("10m ago")`)

var (
	agePattern = regexp.MustCompile(`(?i)^(.*)ago$`)
	// namedUTC matches "UTC" or "GMT" at the end of a time, with an optional zero offset.
	namedUTC = regexp.MustCompile(`\s*(\+00:?00\s*)?(UTC|GMT)$`)

	timeLayouts = []string{time.DateTime, "2006-01-02T15:04:05", "2006-01-02 15:04", "2006-01-02T15:04", time.DateOnly}
	zoneLayouts = []string{"", "Z07:00", " Z07:00", "Z0700", " Z0700"}
)

// ParsePoint reads an LSN, a time or an age. An age counts back from now, and
// a time without a zone is in the zone of now.
func ParsePoint(text string, now time.Time) (graft.Point, error) {
	text = strings.TrimSpace(text)
	if lsn, err := strconv.ParseUint(text, 10, 64); err == nil {
		if lsn == 0 {
			return graft.Point{}, errors.New("commits are numbered from 1")
		}
		return graft.Point{LSN: graft.LSN(lsn)}, nil
	}
	if strings.EqualFold(text, "yesterday") {
		return graft.Point{Time: now.AddDate(0, 0, -1)}, nil
	}
	if age := agePattern.FindStringSubmatch(text); age != nil {
		return parseAge(age[1], now)
	}
	return parseTime(text, now.Location())
}

func parseAge(text string, now time.Time) (graft.Point, error) {
	switch age, err := ParseDuration(text); {
	case errors.Is(err, errCapitalM):
		return graft.Point{}, err
	case err != nil:
		return graft.Point{}, errPoint
	default:
		return graft.Point{Time: now.Add(-age)}, nil
	}
}

func parseTime(text string, local *time.Location) (graft.Point, error) {
	text = namedUTC.ReplaceAllString(strings.ToUpper(text), "Z")
	for _, layout := range timeLayouts {
		for _, zone := range zoneLayouts {
			t, err := time.ParseInLocation(layout+zone, text, local)
			if err != nil || t.IsZero() { // the zero time would stand for the newest commit
				continue
			}
			// `graft log` shows times without the fraction of a second. So that such a time
			// selects the commit that it was shown for, it means the end of that second.
			if strings.HasSuffix(layout, ":05") && !strings.ContainsAny(text, ".,") {
				t = t.Add(time.Second - time.Nanosecond)
			}
			return graft.Point{Time: t}, nil
		}
	}
	return graft.Point{}, errPoint
}
