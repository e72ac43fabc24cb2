// Package ui prints messages, tables and progress bars. Names and errors can come from a
// remote or a file system and contain control characters, so all text passes through Safe.
package ui

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf8"

	"golang.org/x/term"
)

// Safe escapes line breaks, control characters and invalid UTF-8, so that the text is one
// line and cannot send commands to a terminal.
func Safe(text string) string {
	var b strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		invalid := r == utf8.RuneError && size == 1
		if invalid || !unicode.IsGraphic(r) {
			quoted := strconv.QuoteToASCII(text[:size])
			b.WriteString(quoted[1 : len(quoted)-1])
		} else {
			b.WriteRune(r)
		}
		text = text[size:]
	}
	return b.String()
}

// IsTerminal reports whether f is a terminal.
func IsTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// Say writes a line to stderr.
func Say(format string, args ...any) {
	fmt.Fprintln(os.Stderr, Safe(fmt.Sprintf(format, args...)))
}

// Note is like Say, but prints only if stderr is a terminal. It is for confirmations
// that a script does not need.
func Note(format string, args ...any) {
	if IsTerminal(os.Stderr) {
		Say(format, args...)
	}
}

// Warn writes a warning to stderr.
func Warn(format string, args ...any) { Say("warning: "+format, args...) }

// Result writes a command's one line of data to stdout. The text is escaped only
// if stdout is a terminal, so that a script gets the exact bytes.
func Result(text string) error {
	if IsTerminal(os.Stdout) {
		text = Safe(text)
	}
	_, err := fmt.Println(text)
	return err
}

// Table writes rows in aligned columns, with a dash for an empty cell.
func Table(w io.Writer, rows [][]string) error {
	var text strings.Builder
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = Safe(cell)
			if cell == "" {
				cells[i] = "-"
			}
		}
		text.WriteString(strings.Join(cells, "\t") + "\n")
	}
	columns := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if _, err := io.WriteString(columns, text.String()); err != nil {
		return err
	}
	return columns.Flush()
}
