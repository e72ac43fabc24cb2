package harness

import (
	"encoding/json"
	"fmt"
	"strings"
)

// Status is an element of `graft status --json`.
type Status struct {
	Volume           string   `json:"volume"`
	Name             string   `json:"name"`
	Remote           string   `json:"remote"`
	Mountpoint       string   `json:"mountpoint"`
	File             string   `json:"file"`
	State            string   `json:"state"`
	LocalLSN         int64    `json:"local_lsn"`
	RemoteLSN        int64    `json:"remote_lsn"`
	UnpushedCommits  int64    `json:"unpushed_commits"`
	BehindCommits    int64    `json:"behind_commits"`
	UnpushedSeconds  float64  `json:"unpushed_seconds"`
	TokenExpires     string   `json:"token_expires"`
	UncommittedBytes int64    `json:"uncommitted_bytes"`
	SizeBytes        int64    `json:"size_bytes"`
	CachedBytes      int64    `json:"cached_bytes"`
	FetchedBytes     int64    `json:"fetched_bytes"`
	Warnings         []string `json:"warnings"`
	LastError        string   `json:"last_error"`
	DaemonPID        int      `json:"daemon_pid"`
}

// Warns reports whether a warning holds that text.
func (s Status) Warns(text string) bool {
	return strings.Contains(strings.Join(s.Warnings, "\n"), text)
}

// A Commit is an element of `graft log --json`.
type Commit struct {
	LSN          int64  `json:"lsn"`
	Time         string `json:"time"`
	SizeBytes    int64  `json:"size_bytes"`
	ChangedPages int64  `json:"changed_pages"`
	Client       string `json:"client"`
	Kind         string `json:"kind"`
}

// JSON runs a command with --json and decodes the array that it prints.
func JSON[V any](c *Client, args ...string) []V {
	c.t.Helper()
	out := c.OK(append(args, "--json")...)
	var list []V
	if err := json.Unmarshal([]byte(out), &list); err != nil {
		c.t.Fatalf("graft %v: %v in %s", args, err, out)
	}
	return list
}

// Status returns the status of one volume.
func (c *Client) Status(volume string) Status {
	c.t.Helper()
	list := JSON[Status](c, "status", volume)
	if len(list) != 1 {
		c.t.Fatalf("status of %s: want one volume, got %+v", volume, list)
	}
	return list[0]
}

// Await polls the volume's status until it is as described.
func (c *Client) Await(volume, description string, reached func(Status) bool) Status {
	c.t.Helper()
	var s Status
	Eventually(c.t, func() error {
		c.t.Helper()
		if s = c.Status(volume); !reached(s) {
			return fmt.Errorf("%s is never %s: %+v", volume, description, s)
		}
		return nil
	})
	return s
}

// AwaitState polls the volume's status until it has that state.
func (c *Client) AwaitState(volume, state string) Status {
	c.t.Helper()
	return c.Await(volume, state, func(s Status) bool { return s.State == state })
}

// Log returns the volume's remote commits, newest first.
func (c *Client) Log(volume string) []Commit {
	c.t.Helper()
	return JSON[Commit](c, "log", volume, "--limit", "1000000")
}
