// Package describe formats lists and processes for the mount's messages.
package describe

import (
	"fmt"
	"os"
	"slices"
	"strings"
)

// List joins the first five items with commas, and says how many more there are.
func List(items []string) string {
	const maxShown = 5
	if len(items) > maxShown {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:maxShown], ", "), len(items)-maxShown)
	}
	return strings.Join(items, ", ")
}

// Processes names the processes that the threads belong to, each once, as in
// "sqlite3 (pid 12)". It skips threads that have ended or that /proc does not show.
func Processes(threads []int) string {
	var names []string
	for _, thread := range threads {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
		_, rest, _ := strings.Cut(string(status), "\nTgid:\t")
		pid, _, _ := strings.Cut(rest, "\n")
		if name, err := os.ReadFile("/proc/" + pid + "/comm"); err == nil {
			names = append(names, fmt.Sprintf("%s (pid %s)", strings.TrimSpace(string(name)), pid))
		}
	}
	if len(names) == 0 {
		return "a process that cannot be named"
	}
	slices.Sort(names)
	return List(slices.Compact(names))
}
