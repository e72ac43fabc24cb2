package control

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"graft"
	"graft/remote"
)

// LookUp finds a volume in a remote. With create, it creates the volume if the name is
// not in use. If another client creates it at the same time, LookUp returns that one.
func LookUp(ctx context.Context, r remote.Remote, idOrName string, create bool) (v remote.Volume, created bool, err error) {
	v, err = r.Lookup(ctx, idOrName)
	if !create || remote.ShapedLikeID(idOrName) || !errors.Is(err, graft.ErrNotFound) && !errors.Is(err, graft.ErrDeleted) {
		return v, false, err
	}
	if v, err = r.Create(ctx, graft.NewVolumeID(), idOrName); errors.Is(err, graft.ErrExists) {
		v, err = r.Lookup(ctx, idOrName)
		return v, false, err
	}
	return v, err == nil, err
}

// UndoCreate deletes the volume that LookUp created for a command that then failed. It
// works even if ctx has ended. It keeps a volume that has received a commit meanwhile.
func UndoCreate(ctx context.Context, r remote.Remote, v remote.Volume, client remote.ClientID) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	head, err := r.Snapshot(ctx, v.ID, graft.Point{})
	if err == nil && head.LSN == 0 {
		err = r.Delete(ctx, v.ID, client)
	}
	if err != nil {
		return fmt.Errorf("the empty volume is left: `graft delete %s --yes` removes it", v.Name)
	}
	return nil
}

// mistypedID matches a volume's id in which a character is missing, extra or wrong.
var mistypedID = regexp.MustCompile(`^4[0-9A-Za-z]{23,27}$`)

// ExplainLookupError adds the remote's URL, and advice for the user, to an error from LookUp.
func ExplainLookupError(err error, idOrName, url string) error {
	switch {
	case !errors.Is(err, graft.ErrNotFound) || !strings.Contains(err.Error(), "no volume"):
		// A missing bucket is also ErrNotFound, and the advice would be wrong for that.
		return err
	case remote.ShapedLikeID(idOrName) || mistypedID.MatchString(idOrName):
		return fmt.Errorf("%s: %w; `graft list` shows the volumes", url, err)
	}
	return fmt.Errorf("%s: %w; `graft list` shows the volumes, and `graft create %s` makes one", url, err, idOrName)
}
