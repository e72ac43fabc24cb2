package control

import (
	"cmp"
	"fmt"

	"graft"
)

// LocalVolume describes a volume of which this client has a copy.
type LocalVolume struct {
	Ref      Ref
	Name     string
	Endpoint Endpoint
	// Mountpoint and File are empty while the volume is not mounted.
	Mountpoint, File string
	// DeadMountpoint is the path of a dead mount of the volume, if there is one.
	DeadMountpoint string `json:"Abandoned"`
	// ByPath says that the query matched by its path, not by id or name.
	ByPath bool
	// Imported says that the copy only caches the pages of an import. It has not been
	// mounted or hydrated since.
	Imported bool
	// Unpushed counts the commits that the remote lacks.
	Unpushed uint64
}

// Label returns the volume's name, or its id if it has no name.
func (k *LocalVolume) Label() string { return cmp.Or(k.Name, k.Ref.ID.String()) }

// CheckReusedName is called when the remote has given k's name to another volume. It fails if k
// is mounted or has unpushed commits, because the user might then mean either
// volume. Otherwise the name means the other volume, and the user gets a warning.
func (k *LocalVolume) CheckReusedName(other graft.VolumeID) (warning string, err error) {
	reused := fmt.Sprintf("in the remote, %s now means volume %s", k.Name, other)
	switch {
	case k.Unpushed > 0:
		return "", fmt.Errorf("%s, but this client's %s is %s and has unpushed commits: name one by its id; `graft resolve %[3]s --fork NAME` saves the commits",
			reused, k.Name, k.Ref.ID)
	case k.Mountpoint != "":
		return "", fmt.Errorf("%s, but this client has %s mounted under that name at %s: name one by its id", reused, k.Ref.ID, k.Mountpoint)
	}
	return fmt.Sprintf("%s; `graft delete %s --yes` removes the earlier one from this client", reused, k.Ref.ID), nil
}
