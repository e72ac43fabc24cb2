package control

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"
)

// TestFieldNamesOnTheWire guards against renaming a field without a JSON tag. After an
// upgrade, a new command talks to the old daemon, which would ignore the new name.
func TestFieldNamesOnTheWire(t *testing.T) {
	for _, test := range []struct {
		message any
		fields  string
	}{
		{greeting{Error: &wireError{}}, "Protocol Revision PID Error"},
		{request{Method: "m", Body: []byte("1"), Cancel: true}, "Method Body Cancel"},
		{reply{Progress: &[2]int64{}, Warning: "w", Body: []byte("1"), Error: &wireError{}}, "Progress Warning Body Error"},
		{wireError{}, "Text Kinds"},
		{Endpoint{}, "URL Credentials"},
		{Query{}, "Word Path URL Mounted Imported"},
		{Ref{}, "ID Past"},
		{LocalVolume{}, "Ref Name Endpoint Mountpoint File Abandoned ByPath Imported Unpushed"},
		{MountRequest{}, "Volume Known Endpoint Create Path Leased Command FileName At Sync PushInterval Poll " +
			"ReadOnly RemoteDurability AllowOther NoPassthrough NoExec UID GID Mode"},
		{UnmountRequest{}, "Ref Force OpenFiles"},
		{PushRequest{}, "Ref Endpoint Adopt CheckImport Timeout"},
		{PullRequest{}, "Ref Endpoint MinLSN Timeout"},
		{ResolveRequest{}, "Ref Endpoint Fork Merge"},
		{Resolved{}, "Fork Name"},
		{ReplaceRequest{}, "Ref Endpoint Change"},
		{ReplaceRequest{}.Change, "Base ID Client Restore Upload"},
		{ImportRequest{}, "Volume Endpoint Scratch"},
		{HydrateRequest{}, "Volume Endpoint"},
		{HydrateRequest{}.Volume, "ID Name Parent Owner"},
		{Verified{}, "Mended Damaged"},
	} {
		encoded, err := json.Marshal(test.message)
		must(t, err)
		var fields map[string]json.RawMessage
		must(t, json.Unmarshal(encoded, &fields))
		got := slices.Sorted(maps.Keys(fields))
		if want := slices.Sorted(strings.FieldsSeq(test.fields)); !slices.Equal(got, want) {
			t.Errorf("%T has the fields %v, want %v", test.message, got, want)
		}
	}
}
