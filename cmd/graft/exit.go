package main

import (
	"context"
	"errors"
	"strings"

	"graft"
	"graft/cmd/internal/cmdline"
	"graft/cmd/internal/supervise"
	"graft/cmd/internal/ui"
)

const (
	exitFailed   = 1
	exitUsage    = 2
	exitConflict = 3
)

// report prints err as one line and returns the exit code for it.
func report(err error) int {
	var program *supervise.ExitError
	switch {
	case err == nil:
		return 0
	case errors.As(err, &program):
		return program.Code
	case errors.Is(err, context.Canceled):
		err = errors.New("interrupted")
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
