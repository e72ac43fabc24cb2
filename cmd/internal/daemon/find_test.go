package daemon

import (
	"strings"
	"testing"

	"graft"
	"graft/cmd/internal/control"
)

func TestChoose(t *testing.T) {
	ids := map[string]graft.VolumeID{}
	volume := func(id, name, url, mountpoint string) candidate {
		if ids[id].IsZero() {
			ids[id] = graft.NewVolumeID()
		}
		return candidate{LocalVolume: control.LocalVolume{Ref: control.Ref{ID: ids[id]}, Name: name, Endpoint: control.Endpoint{URL: url}, Mountpoint: mountpoint, File: mountpoint + "/data"}}
	}
	past := func(id, name, mountpoint string) candidate {
		c := volume(id, name, "u", mountpoint)
		c.Ref.FixedMountpoint = mountpoint
		return c
	}
	all := []candidate{
		0: volume("a", "a", "u", "/a"), 1: past("a", "a", "/a1"),
		2: volume("b", "b", "u", ""), 3: past("b", "b", "/b1"),
		4: volume("c1", "c", "u", ""), 5: volume("c2", "c", "w", ""),
		6: volume("d1", "d", "u", ""), 7: volume("d2", "d", "u", ""),
		8: past("e", "e", "/e1"), 9: past("e", "e", "/e2"),
	}
	all[6].superseded = true
	const none, ambiguous = -1, -2
	for q, want := range map[control.Query]int{
		{IDOrName: "a", Mounted: true}:                 0,
		{IDOrName: "a", Path: "/b1"}:                   0,
		{IDOrName: strings.ToLower(ids["a"].String())}: 0,
		{IDOrName: "a1", Path: "/a1"}:                  1,
		{Path: "/a1/data"}:                             1,
		{IDOrName: "b"}:                                2,
		{IDOrName: "b", Mounted: true}:                 3,
		{IDOrName: "c"}:                                ambiguous,
		{IDOrName: "c", URL: "w"}:                      5,
		{IDOrName: ids["d1"].String()}:                 6,
		{IDOrName: "d"}:                                7,
		{IDOrName: "e"}:                                8,
		{IDOrName: "e", Mounted: true}:                 ambiguous,
		{IDOrName: "A"}:                                none,
	} {
		got, err := choose(all, q)
		if (err != nil) != (want == ambiguous) || (got == nil) != (want < 0) || got != nil && got.Ref != all[want].Ref {
			t.Errorf("%+v gives %+v, %v; want %d", q, got, err, want)
		}
	}
}
