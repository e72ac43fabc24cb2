package daemon

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"graft/cmd/internal/control"
)

// A candidate is a volume that a VOLUME argument may mean.
type candidate struct {
	control.LocalVolume
	superseded bool
}

func (v *volume) candidate() candidate {
	s, m := v.settingsAndMount()
	c := candidate{control.LocalVolume{Ref: v.ref(), Name: v.replica.Name(), Endpoint: s.endpoint(), Imported: s.Imported}, s.Superseded}
	if m != nil {
		c.Mountpoint = m.path
		c.File = m.fs.File()
	} else {
		c.DeadMountpoint = s.Mountpoint
	}
	return c
}

// describe returns what a command needs to know about the volume.
func (v *volume) describe() control.LocalVolume {
	k := v.candidate().LocalVolume
	k.Unpushed = v.replica.Status().UnpushedCommits
	return k
}

func (d *daemon) find(_ context.Context, _ *control.Session, q control.Query) (*control.LocalVolume, error) {
	var all []candidate
	for _, v := range d.volumes.all() {
		if c := v.candidate(); q.Imported || !c.Imported {
			all = append(all, c)
		}
	}
	k, err := choose(all, q)
	if k == nil {
		return nil, err
	}
	if v := d.volumes.lookup(k.Ref); v != nil {
		k.Unpushed = v.replica.Status().UnpushedCommits
	}
	return k, nil
}

// choose returns the volume that q means, or nil. If a word is both the name or id
// of a volume and a path, it means the volume. If several volumes match equally
// well, choose fails rather than guess.
func choose(all []candidate, q control.Query) (*control.LocalVolume, error) {
	matches := filter(all, func(c candidate) bool {
		return q.IDOrName != "" && (c.Name == q.IDOrName && !c.superseded || strings.EqualFold(c.Ref.ID.String(), q.IDOrName))
	})
	if len(matches) == 0 {
		matches = filter(all, func(c candidate) bool {
			return q.Path != "" && (q.Path == c.Mountpoint || q.Path == c.File || q.Path == c.DeadMountpoint)
		})
		for i := range matches {
			matches[i].ByPath = true
		}
		q.Mounted = true
	}
	mounted := func(c candidate) bool { return c.Mountpoint != "" }
	matches = prefer(matches, func(c candidate) bool { return !c.Imported })
	matches = prefer(matches, func(c candidate) bool { return c.Endpoint.URL == q.URL })
	if q.Mounted {
		matches = prefer(matches, mounted)
	}
	matches = prefer(matches, func(c candidate) bool { return c.Ref.FixedMountpoint == "" })
	matches = prefer(matches, mounted)
	if len(matches) == 0 {
		return nil, nil
	}
	sameVolume := !slices.ContainsFunc(matches, func(c candidate) bool { return c.Ref.ID != matches[0].Ref.ID })
	if len(matches) == 1 || sameVolume && !q.Mounted {
		return &matches[0].LocalVolume, nil
	}
	var choices []string
	for _, c := range matches {
		if mounted(c) {
			choices = append(choices, c.Mountpoint)
		} else {
			choices = append(choices, fmt.Sprintf("%s (in %s)", c.Ref.ID, c.Endpoint.URL))
		}
	}
	slices.Sort(choices)
	return nil, fmt.Errorf("%s can mean %s: name one of these", matches[0].Label(), strings.Join(choices, " or "))
}

func filter(all []candidate, match func(candidate) bool) []candidate {
	return slices.DeleteFunc(slices.Clone(all), func(c candidate) bool { return !match(c) })
}

// prefer returns the candidates that match, or all of them if none does.
func prefer(all []candidate, match func(candidate) bool) []candidate {
	if better := filter(all, match); len(better) > 0 {
		return better
	}
	return all
}
