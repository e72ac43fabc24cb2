package human

import (
	"testing"
	"time"

	"graft"
)

func check[T comparable](t *testing.T, parse func(string) (T, error), good map[string]T, bad ...string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); got != want || err != nil {
			t.Errorf("%q is %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range bad {
		if got, err := parse(text); err == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}

func TestParseSize(t *testing.T) {
	check(t, ParseSize, map[string]int64{
		"0": 0, "4096": 4096, "512MiB": 512 << 20, "1.5G": 1_500_000_000, "2 gb": 2_000_000_000, " 10 GiB ": 10 << 30, "1ti": 1 << 40,
	}, "", "GiB", "-1", "1,5G", "5 parsecs", "9EiB", "1.2.3M")
}

func TestParseDuration(t *testing.T) {
	check(t, ParseDuration, map[string]time.Duration{
		"0": 0, "0s": 0, "100ms": 100 * time.Millisecond, "30s": 30 * time.Second, "12H": 12 * time.Hour, "7d": 7 * day,
		"1.5d": 36 * time.Hour, "1d12h": 36 * time.Hour, "2 weeks": 14 * day, "1 hour 30 min": 90 * time.Minute,
		"1mo": 30 * day, "2 Months": 60 * day, "1y": 365 * day, "5MS": 5 * time.Millisecond, "1 MIN": time.Minute,
	}, "", "30", "-1s", "d", "1s x", "300000d", "1M", "1h30M")
}

func TestParsePoint(t *testing.T) {
	now := time.Date(2026, 3, 2, 12, 0, 0, 0, time.FixedZone("", 2*3600))
	utc := func(day, hour, minute, second int) graft.Point {
		return graft.Point{Time: time.Date(2026, 3, day, hour, minute, second, 0, time.UTC)}
	}
	wholeSecond := func(p graft.Point) graft.Point { return graft.Point{Time: p.Time.Add(time.Second - time.Nanosecond)} }
	parse := func(text string) (graft.Point, error) {
		p, err := ParsePoint(text, now)
		p.Time = p.Time.UTC()
		return p, err
	}
	check(t, parse, map[string]graft.Point{
		"42":                            {LSN: 42},
		"2026-03-01T14:05:09Z":          wholeSecond(utc(1, 14, 5, 9)),
		"2026-03-01T14:05:09.000Z":      utc(1, 14, 5, 9),
		"2026-03-01 14:05:09 +0000":     wholeSecond(utc(1, 14, 5, 9)),
		"2026-03-01 14:05:09 +0000 UTC": wholeSecond(utc(1, 14, 5, 9)),
		"2026-03-01 14:05 utc":          utc(1, 14, 5, 0),
		"2026-03-01 14:05 -0130":        utc(1, 15, 35, 0),
		"Yesterday":                     utc(1, 10, 0, 0),
		"1mo AGO":                       utc(-28, 10, 0, 0),
		"2026-03-01t14:05:09-01:00":     wholeSecond(utc(1, 15, 5, 9)),
		"2026-03-01 14:05":              utc(1, 12, 5, 0),
		"2026-03-01 14:05:09":           wholeSecond(utc(1, 12, 5, 9)),
		"2026-03-02":                    utc(1, 22, 0, 0),
		"10m ago":                       utc(2, 9, 50, 0),
		"1 day ago":                     utc(1, 10, 0, 0),
	}, "", "0", "-1", "10m", "ago", "10 ago", "1M ago", "2026-03-01 14:05 CET", "2026-13-01", "0001-01-01T00:00:00Z")
}
