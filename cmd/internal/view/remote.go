package view

import (
	"fmt"
	"io"
	"time"

	"graft"
	"graft/cmd/internal/human"
	"graft/cmd/internal/ui"
	"graft/remote"
)

// A listRow is an element of `graft list --json`. Scripts depend on its fields.
type listRow struct {
	Volume    graft.VolumeID `json:"volume"`
	Name      string         `json:"name"`
	LSN       graft.LSN      `json:"lsn"`
	SizeBytes int64          `json:"size_bytes"`
	Parent    graft.VolumeID `json:"parent"`
}

// List writes the volumes of the remote at url.
func List(w io.Writer, url string, volumes []remote.Listing, asJSON bool) error {
	var rows []listRow
	table := [][]string{{"NAME", "VOLUME", "COMMIT", "SIZE"}}
	for _, l := range volumes {
		rows = append(rows, listRow{l.Volume.ID, l.Volume.Name, l.Head.LSN, l.Head.Length, l.Volume.Parent})
		table = append(table, []string{l.Volume.Name, l.Volume.ID.String(), fmt.Sprint(l.Head.LSN), human.Size(l.Head.Length)})
	}
	switch {
	case asJSON:
		return ui.JSON(w, rows)
	case len(rows) == 0:
		ui.Say("%s has no volume: `graft create NAME` makes one", url)
		return nil
	}
	return ui.Table(w, table)
}

// A logRow is an element of `graft log --json`. Scripts depend on its fields.
type logRow struct {
	LSN          graft.LSN       `json:"lsn"`
	Time         time.Time       `json:"time"`
	SizeBytes    int64           `json:"size_bytes"`
	ChangedPages uint64          `json:"changed_pages"`
	Client       remote.ClientID `json:"client"`
	Kind         string          `json:"kind"`
}

var commitKindNames = map[remote.CommitKind]string{
	remote.KindWrite:   "write",
	remote.KindImport:  "import",
	remote.KindRestore: "restore",
	remote.KindFork:    "fork",
	remote.KindDelete:  "delete",
}

// Log writes a row for each commit.
func Log(w io.Writer, commits []remote.Commit, asJSON bool) error {
	var rows []logRow
	table := [][]string{{"COMMIT", "TIME", "KIND", "SIZE", "PAGES", "CLIENT"}}
	for _, c := range commits {
		rows = append(rows, logRow{c.Snapshot.LSN, c.Time.UTC(), c.Snapshot.Length, c.ChangedPages, c.Client, commitKindNames[c.Kind]})
		table = append(table, []string{
			fmt.Sprint(c.Snapshot.LSN), c.Time.Local().Format(time.DateTime), commitKindNames[c.Kind],
			human.Size(c.Snapshot.Length), fmt.Sprint(c.ChangedPages), c.Client.String(),
		})
	}
	switch {
	case asJSON:
		return ui.JSON(w, rows)
	case len(rows) == 0:
		ui.Say("the volume has no commit yet")
		return nil
	}
	return ui.Table(w, table)
}

// Collected writes the result of a garbage collection.
func Collected(w io.Writer, req remote.CollectRequest, res remote.Collected) error {
	checkpointed := "checkpointed"
	deleted := "deleted"
	if req.DryRun {
		checkpointed = "would checkpoint"
		deleted = "would delete"
	}
	var lines []string
	if req.Keep != nil {
		lines = append(lines, checkpointed+" "+human.Count(res.Checkpointed, "volume"))
	}
	lines = append(lines, fmt.Sprintf("%s %s (%s)", deleted, human.Count(res.DeletedObjects, "object"), human.Size(res.DeletedBytes)))
	if res.WaitingObjects > 0 {
		lines = append(lines, fmt.Sprintf("%s (%s) can go in a run after the grace", human.Count(res.WaitingObjects, "object"), human.Size(res.WaitingBytes)))
	}
	return writeLines(w, lines...)
}
