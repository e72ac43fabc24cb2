package main

import (
	"errors"
	"strings"

	"graft"
	"graft/cmd/internal/cmdline"
	"graft/cmd/internal/ui"
)

const (
	exitFailed   = 1
	exitUsage    = 2
	exitConflict = 3
)

// report prints err as one line and returns the exit code for it.
func report(err error) int {
	if err == nil {
		return 0
	}
	ui.Say("graft: %s", strings.ReplaceAll(err.Error(), "\n", "; "))
	var usage *cmdline.UsageError
	switch {
	case errors.As(err, &usage):
		return exitUsage
	case errors.Is(err, graft.ErrConflict):
		return exitConflict
	}
	return exitFailed
}
