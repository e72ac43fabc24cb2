// Package view formats the tables and reports that commands print.
package view

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/human"
	"graft/cmd/internal/ui"
)

// Status writes a row for each volume, and below the table, notes on the volumes that
// need attention.
func Status(w io.Writer, volumes []control.Status) error {
	if len(volumes) == 0 {
		return writeLines(w, "This client has no volume yet: `graft mount --create NAME PATH` makes one.")
	}
	rows := [][]string{{"VOLUME", "STATE", "COMMIT", "UNPUSHED", "SIZE", "LOCAL", "FILE"}}
	var lines []string
	for _, s := range volumes {
		rows = append(rows, []string{s.Label(), s.State, fmt.Sprint(s.RemoteLSN), unpushedCell(s), human.Size(s.SizeBytes), human.Size(s.CachedBytes), fileCell(s)})
		if notes := volumeNotes(s); len(notes) > 0 {
			lines = append(lines, "", s.Label()+":")
			for _, note := range notes {
				lines = append(lines, "  "+note)
			}
		}
	}
	if err := ui.Table(w, rows); err != nil {
		return err
	}
	return writeLines(w, slices.Concat(lines, []string{""}, remoteLines(volumes))...)
}

func unpushedCell(s control.Status) string {
	if s.UnpushedCommits == 0 {
		return ""
	}
	return fmt.Sprintf("%d (%s)", s.UnpushedCommits, human.Size(s.UnpushedBytes))
}

func fileCell(s control.Status) string {
	var attributes []string
	switch {
	case s.Fixed:
		attributes = append(attributes, "fixed")
	case s.ReadOnly:
		attributes = append(attributes, "read-only")
	}
	if s.Sync != control.SyncBoth && !s.Fixed && s.File != "" {
		attributes = append(attributes, "sync "+string(s.Sync))
	}
	if s.Hydrated {
		attributes = append(attributes, "hydrated")
	}
	text := cmp.Or(s.File, "not mounted")
	if len(attributes) > 0 {
		text += " (" + strings.Join(attributes, ", ") + ")"
	}
	return text
}

func volumeNotes(s control.Status) (notes []string) {
	if s.LastError != "" && s.State != "conflict" {
		notes = append(notes, s.LastError)
	}
	switch s.State {
	case "conflict":
		notes = append(notes, "there are new commits both here and in the remote; run one of",
			"  graft resolve "+s.Label()+" --fork NAME   to keep yours as a new volume",
			"  graft resolve "+s.Label()+" --reset       to take the remote's")
		if s.Mergeable {
			notes = append(notes, "  graft resolve "+s.Label()+" --merge       to combine both, which changed different pages")
		}
	case "rejected":
		if strings.Contains(s.LastError, graft.ErrDenied.Error()) {
			notes = append(notes, "run `graft push "+s.Label()+"` with new credentials")
		} else {
			notes = append(notes, "save what this client has with `graft resolve "+s.Label()+" --fork NAME`")
		}
	}
	if s.UncommittedBytes > 0 && !s.Withheld {
		notes = append(notes, human.Size(s.UncommittedBytes)+" will be committed at the writer's fsync or close")
	}
	return append(notes, s.Warnings...)
}

// remoteLines returns a line for each remote. If there are several remotes, each line
// also names the volumes of its remote.
func remoteLines(volumes []control.Status) (lines []string) {
	var firstOfEachRemote []control.Status
	labels := map[string][]string{}
	for _, s := range volumes {
		if labels[s.Remote] == nil {
			firstOfEachRemote = append(firstOfEachRemote, s)
		}
		labels[s.Remote] = append(labels[s.Remote], s.Label())
	}
	for _, s := range firstOfEachRemote {
		line := "Remote: " + s.Remote
		if len(firstOfEachRemote) > 1 {
			line = fmt.Sprintf("Remote of %s: %s", strings.Join(slices.Compact(labels[s.Remote]), ", "), s.Remote)
		}
		lines = append(lines, line)
		if s.DefaultRemote {
			lines = append(lines, "  This default remote lies on the same disk, so it is no backup: see --remote.")
		}
	}
	return lines
}

func writeLines(w io.Writer, lines ...string) error {
	for _, line := range lines {
		if _, err := fmt.Fprintln(w, ui.Safe(line)); err != nil {
			return err
		}
	}
	return nil
}
