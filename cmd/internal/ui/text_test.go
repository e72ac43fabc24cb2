package ui

import (
	"encoding/json"
	"strings"
	"testing"
)

const controlCharacters = "a\x1b[2J\r\n\t\x7f\u009b\u202eb"

func TestSafe(t *testing.T) {
	for text, want := range map[string]string{
		`plain "ünï" 日本 \ �`: `plain "ünï" 日本 \ �`,
		controlCharacters:    `a\x1b[2J\r\n\t\x7f\u009b\u202eb`,
		"\x9b1m":             `\x9b1m`,
	} {
		if got := Safe(text); got != want {
			t.Errorf("Safe(%q) = %q, want %q", text, got, want)
		}
	}
}

func TestTableEscapesTabsAndNewlines(t *testing.T) {
	var out strings.Builder
	if err := Table(&out, [][]string{{"A", "B"}, {"x\ty\n", ""}}); err != nil {
		t.Fatal(err)
	}
	if want := "A       B\nx\\ty\\n  -\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}

func TestJSONEscapesControlCharactersAndRoundTrips(t *testing.T) {
	var out strings.Builder
	if err := JSON(&out, []string{controlCharacters}); err != nil {
		t.Fatal(err)
	}
	var back []string
	if err := json.Unmarshal([]byte(out.String()), &back); err != nil || back[0] != controlCharacters {
		t.Errorf("read back %q, %v", back, err)
	}
	if flat := strings.ReplaceAll(out.String(), "\n", ""); Safe(flat) != flat {
		t.Errorf("%q has control characters", flat)
	}
	out.Reset()
	if err := JSON[string](&out, nil); err != nil || out.String() != "[]\n" {
		t.Errorf("no rows are %q, %v", out.String(), err)
	}
}
