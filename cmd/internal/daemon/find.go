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
	control.Known
	superseded bool
}

func (v *volume) candidate() candidate {
	s, m := v.state()
	c := candidate{control.Known{Ref: v.ref(), Name: v.Name(), Endpoint: s.endpoint(), Imported: s.Imported}, s.Superseded}
	if m != nil {
		c.Mountpoint, c.File = m.path, m.fs.File()
	} else {
		c.Abandoned = s.Mountpoint
	}
	return c
}

func (v *volume) known() control.Known {
	k := v.candidate().Known
	k.Unpushed = v.Status().UnpushedCommits
	return k
}

func (d *daemon) find(_ context.Context, _ *control.Session, q control.Query) (*control.Known, error) {
	var all []candidate
	for _, v := range d.allVolumes() {
		if c := v.candidate(); q.Imported || !c.Imported {
			all = append(all, c)
		}
	}
	k, err := choose(all, q)
	if k == nil {
		return nil, err
	}
	if v := d.have(k.Ref); v != nil {
		k.Unpushed = v.Status().UnpushedCommits
	}
	return k, nil
}

// choose returns the volume that q means, or nil. It never guesses between
// volumes that fit equally well.
func choose(all []candidate, q control.Query) (*control.Known, error) {
	fits := keep(all, func(c candidate) bool {
		return q.Word != "" && (c.Name == q.Word && !c.superseded || strings.EqualFold(c.Ref.ID.String(), q.Word))
	})
	if len(fits) == 0 {
		fits = keep(all, func(c candidate) bool {
			return q.Path != "" && (q.Path == c.Mountpoint || q.Path == c.File || q.Path == c.Abandoned)
		})
		for i := range fits {
			fits[i].ByPath = true
		}
		q.Mounted = true
	}
	mounted := func(c candidate) bool { return c.Mountpoint != "" }
	fits = prefer(fits, func(c candidate) bool { return !c.Imported })
	fits = prefer(fits, func(c candidate) bool { return c.Endpoint.URL == q.URL })
	if q.Mounted {
		fits = prefer(fits, mounted)
	}
	fits = prefer(fits, func(c candidate) bool { return c.Ref.Past == "" })
	fits = prefer(fits, mounted)
	if len(fits) == 0 {
		return nil, nil
	}
	alike := !slices.ContainsFunc(fits, func(c candidate) bool { return c.Ref.ID != fits[0].Ref.ID })
	if len(fits) == 1 || alike && !q.Mounted {
		return &fits[0].Known, nil
	}
	var choices []string
	for _, c := range fits {
		if mounted(c) {
			choices = append(choices, c.Mountpoint)
		} else {
			choices = append(choices, fmt.Sprintf("%s (in %s)", c.Ref.ID, c.Endpoint.URL))
		}
	}
	slices.Sort(choices)
	return nil, fmt.Errorf("%s can mean %s: name one of these", fits[0].Label(), strings.Join(choices, " or "))
}

func keep(all []candidate, fit func(candidate) bool) []candidate {
	return slices.DeleteFunc(slices.Clone(all), func(c candidate) bool { return !fit(c) })
}

// prefer narrows the candidates, unless none would be left.
func prefer(all []candidate, fit func(candidate) bool) []candidate {
	if better := keep(all, fit); len(better) > 0 {
		return better
	}
	return all
}
