package client

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"graft/cmd/internal/control"
)

// Status returns the status of the volume that arg means. If arg is empty, it
// returns the status of every local volume.
func (c *Client) Status(ctx context.Context, arg string) ([]control.Status, error) {
	if arg == "" {
		return c.daemon.allStatuses(ctx)
	}
	local, err := c.requireLocalOrImport(ctx, arg)
	if err != nil {
		return nil, err
	}
	return call(ctx, c.daemon, control.Statuses, &local.Ref)
}

// Check fails unless all the volumes are replicating. The statuses must be those
// that Status returned for arg. A volume that arg names must also be mounted.
func (c *Client) Check(arg string, statuses []control.Status, maxLag time.Duration) error {
	if len(statuses) == 0 {
		return nil
	}
	if err := cmp.Or(c.daemon.conn.CheckRevision(), control.Check(statuses, maxLag)); err != nil {
		return err
	}
	if arg != "" && statuses[0].Mountpoint == "" {
		return fmt.Errorf("%s is not mounted", statuses[0].Label())
	}
	return nil
}

// VolumeLabels returns the name or id of each local volume, for shell
// completion. It returns none if no daemon is running.
func (c *Client) VolumeLabels(ctx context.Context) (labels []string) {
	conn, err := control.Dial(ctx, c.dir)
	if err != nil {
		return nil
	}
	defer conn.Close()
	statuses, _ := control.Statuses.Call(ctx, conn, nil, nil)
	for _, status := range statuses {
		labels = append(labels, status.Label())
	}
	return labels
}
