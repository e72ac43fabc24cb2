package ui

import (
	"context"
	"io"
	"os"
	"strings"
	"time"
)

// Watch calls show twice a second until ctx ends, and copies its output to stdout
// whenever that has changed. With redraw, it clears a terminal's screen first.
func Watch(ctx context.Context, redraw bool, show func(io.Writer) error) error {
	const clearScreen = "\x1b[H\x1b[2J"
	var prefix, last string
	if redraw && IsTerminal(os.Stdout) {
		prefix = clearScreen
	}
	for {
		var output strings.Builder
		if err := show(&output); err != nil && ctx.Err() == nil {
			return err
		} else if err == nil && output.String() != last {
			last = output.String()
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
