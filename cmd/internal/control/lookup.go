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

// LookUp finds a volume, and with create makes one whose name is new.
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

// Uncreate deletes the volume that a failed command made, also after ctx has
// ended. One that somebody has committed to meanwhile stays.
func Uncreate(ctx context.Context, r remote.Remote, v remote.Volume, client remote.ClientID) error {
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

// mistypedID is a volume's id with a character too few, too many or wrong.
var mistypedID = regexp.MustCompile(`^4[0-9A-Za-z]{23,27}$`)

// Explain adds to the error of a lookup where it looked, and what to do.
func Explain(err error, idOrName, url string) error {
	switch {
	case !errors.Is(err, graft.ErrNotFound) || !strings.Contains(err.Error(), "no volume"):
		// What is missing may be the bucket, for which the advice would be wrong.
		return err
	case remote.ShapedLikeID(idOrName) || mistypedID.MatchString(idOrName):
		return fmt.Errorf("%s: %w; `graft list` shows the volumes", url, err)
	}
	return fmt.Errorf("%s: %w; `graft list` shows the volumes, and `graft create %s` makes one", url, err, idOrName)
}
