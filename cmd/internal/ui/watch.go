package ui

import (
	"context"
	"io"
	"os"
	"strings"
	"time"
)

// Watch writes what show gives to stdout whenever that changes, until ctx ends.
// With redraw, each picture takes the place of the last on a terminal.
func Watch(ctx context.Context, redraw bool, show func(io.Writer) error) error {
	const clearScreen = "\x1b[H\x1b[2J"
	var prefix, last string
	if redraw && IsTerminal(os.Stdout) {
		prefix = clearScreen
	}
	for {
		var picture strings.Builder
		if err := show(&picture); err != nil && ctx.Err() == nil {
			return err
		} else if err == nil && picture.String() != last {
			last = picture.String()
			if _, err := os.Stdout.WriteString(prefix + last); err != nil {
				return err
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(500 * time.Millisecond):
		}
	}
}
