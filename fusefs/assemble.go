//go:build linux

package fusefs

import (
	"cmp"
	"log/slog"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/fusefs/internal/helper"
	"graft/fusefs/internal/journals"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sidedb"
	"graft/fusefs/internal/sidedir"
	"graft/fusefs/internal/tracker"
	"graft/replica"
)

func stateDir(volume *replica.Volume) mountstate.Dir { return mountstate.Dir(volume.Dir()) }

// assemble builds a mount's parts, from the bottom up, and takes over from the
// volume's last mount. The kernel knows nothing of the new mount yet.
func assemble(volume *replica.Volume, opts Options, singleFile bool) (*Mount, error) {
	layout, err := newLayout(opts, singleFile)
	if err != nil {
		return nil, err
	}
	log := cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)).With("path", opts.Path)
	dir := stateDir(volume)
	side, err := sidedir.Open(dir.SidePath())
	if err != nil {
		return nil, err
	}
	last, err := mountstate.Load(dir, layout.name)
	if err != nil {
		side.Close()
		return nil, err
	}
	state := mountstate.NewStore(dir, last)
	databases := sidedb.New(dir.SidePath(), last.Databases, log)
	journals := &journals.Files{Dir: dir, Side: side, MountPath: layout.mountPath, Name: layout.name, SingleFile: singleFile, Log: log}
	helper := new(helper.Client)
	notifier := &notifier{layout: layout, helper: helper, log: log}
	content := &volumeContent{volume: volume}
	files := newFileTable(layout, opts, side, state, databases, content, log)

	tracker, err := takeover{opts, layout, volume, last, state, journals, files, notifier}.run()
	if err != nil {
		side.Close()
		return nil, err
	}
	content.tracker = tracker

	probe := &lockProbe{layout: layout, files: files, helper: helper, log: log}
	committer := &committer{
		layout: layout, readOnly: opts.ReadOnly, remoteDurability: opts.RemoteDurability, volume: volume,
		files: files, notifier: notifier, probe: probe, helper: helper, state: state, log: log, tracker: tracker,
	}
	committer.ticker.tick = committer.tick
	switcher := &switcher{
		layout: layout, side: side, journals: journals, state: state,
		files: files, committer: committer, tracker: tracker, notifier: notifier, helper: helper,
	}
	return &Mount{
		layout: layout, volume: volume, log: log, side: side, state: state, databases: databases, helper: helper,
		notifier: notifier, files: files, committer: committer, switcher: switcher, done: make(chan struct{}),
		fs: &fileSystem{
			RawFileSystem: fuse.NewDefaultRawFileSystem(),
			layout:        layout, readOnly: opts.ReadOnly, volume: volume, side: side, state: state, databases: databases,
			files: files, committer: committer, tracker: tracker, notifier: notifier, probe: probe, helper: helper,
			outlived: &outlivedCheck{name: layout.name}, errno: errnoMapper{log}, log: log,
		},
		host: &host{
			layout: layout, volume: volume, journals: journals,
			files: files, committer: committer, tracker: tracker, switcher: switcher, probe: probe,
			localFiles: localFileWarnings{layout: layout, dir: dir, journals: journals, databases: databases},
		},
	}, nil
}

// volumeContent implements fileContent.
type volumeContent struct {
	volume *replica.Volume
	// tracker is set after the takeover, which needs the file table but not its content.
	tracker *tracker.Tracker
}

func (c *volumeContent) length() int64       { return c.tracker.Length() }
func (c *volumeContent) dataBytes() int64    { return c.volume.DataBytes() }
func (c *volumeContent) uncommitted() bool   { return c.volume.Uncommitted() }
func (c *volumeContent) headerPatched() bool { return c.tracker.HeaderPatched() }
func (c *volumeContent) inWALMode() bool     { return c.tracker.SawWALMode() }
