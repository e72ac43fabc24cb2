package daemon

import (
	"encoding/json"
	"testing"
	"time"

	"graft/cmd/internal/control"
	"graft/remote"
)

func TestStoredSettingsKeepTheirFormat(t *testing.T) {
	const stored = `{"remote":"u","credentials":{"token":"t"},"sync":"push","push_interval_ns":1000000000,"default_remote":true,` +
		`"mountpoint":"/m","superseded":true,"imported":true,"unconfirmed":true,"deleted":true}`
	want := settings{
		Remote: "u", Credentials: remote.Credentials{Token: "t"}, Sync: control.SyncPush, PushInterval: time.Second, DefaultRemote: true,
		Mountpoint: "/m", Superseded: true, Imported: true, Unconfirmed: true, Deleted: true,
	}
	var got settings
	must(t, json.Unmarshal([]byte(stored), &got))
	if got != want || string(want.encode()) != stored {
		t.Errorf("decoded %+v, and encoded %s", got, want.encode())
	}
}
