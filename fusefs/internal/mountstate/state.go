package mountstate

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"graft"
	"graft/fusefs/internal/durable"
)

const formatVersion = 1

// State is the content of mount.json.
type State struct {
	Version int `json:"version"`
	// Name is the name of the volume's file. Its journals are named after it.
	Name string `json:"name"`
	// Beside is the path of a single-file mount, whose journals lie beside that path
	// on the host's file system. It is empty for a directory mount.
	Beside string `json:"beside,omitempty"`
	// Boot is the kernel's boot id at the time of the mount.
	Boot string `json:"boot"`

	// Dir belongs to the mount's root directory. File and the times belong to the
	// volume's file.
	Dir      Permissions `json:"dir"`
	File     Permissions `json:"file"`
	Accessed time.Time   `json:"accessed"`
	Modified time.Time   `json:"modified"`
	Changed  time.Time   `json:"changed"`
	// Clean says that the mount ended in order. Only then are the times up to date.
	Clean bool `json:"clean"`
	// Outlived says that programs may still have files of an earlier mount open.
	Outlived bool `json:"outlived,omitempty"`
	// Journaled says that the file has had SQLite's journals although it lacks
	// SQLite's header, as an encrypted database does.
	Journaled bool `json:"journaled,omitempty"`
	// WithheldWrites says that the draft has writes that a program relies on.
	WithheldWrites bool `json:"withheld_writes,omitempty"`
	// Databases lists the side files that are databases. It is nil unless the mount
	// ended in order.
	Databases *[]string `json:"databases,omitempty"`

	// Found says that Load found a file, so the volume has been mounted before.
	Found bool `json:"-"`
}

// Permissions are a file's owner, group and permission bits.
type Permissions struct {
	Mode uint32 `json:"mode"`
	UID  uint32 `json:"uid"`
	GID  uint32 `json:"gid"`
}

// BootID returns the kernel's boot id. If that cannot be read it returns "", and
// a reboot is then taken for a restart of the daemon alone.
func BootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
}

// Rebooted reports whether the machine has restarted since the state's mount.
func (s State) Rebooted() bool { return s.Boot != BootID() }

// Load reads the state of the volume's last mount. If there was none, it returns
// the defaults for a file with the given name.
func Load(dir Dir, name string) (State, error) {
	uid := uint32(os.Geteuid())
	gid := uint32(os.Getegid())
	s := State{Version: formatVersion, Name: name, Boot: BootID(), Dir: Permissions{0o755, uid, gid}, File: Permissions{0o644, uid, gid}}
	b, err := os.ReadFile(dir.statePath())
	if err == nil {
		s.Found = true
		if err := json.Unmarshal(b, &s); err != nil || s.Name != filepath.Base(s.Name) {
			return s, fmt.Errorf("%s is %w; delete it, which resets the file's mode and owner", dir.statePath(), graft.ErrDamaged)
		}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return s, err
	}
	if s.Version != formatVersion {
		return s, fmt.Errorf("%w: %s has version %d", graft.ErrUnsupported, dir.statePath(), s.Version)
	}
	if !s.Clean {
		now := time.Now()
		s.Accessed = now
		s.Modified = now
		s.Changed = now
	}
	return s, nil
}

// Save replaces mount.json durably.
func (s State) Save(dir Dir) error {
	return durable.WriteFile(dir.statePath(), func(w io.Writer) error { return json.NewEncoder(w).Encode(s) })
}
