package compat

import (
	"bytes"
	"encoding/json"
	"testing"

	"graft/integration/harness"
)

func TestJSONFieldsOfReleasesAreKept(t *testing.T) {
	eachRelease(t, func(t *testing.T, r *release) {
		released := jsonFields(t, r.binary(t))
		current := jsonFields(t, harness.Binary(t))
		for field, kind := range released {
			if current[field] != kind {
				t.Errorf("%s is a JSON %s in %s, and %q in this tree", field, kind, r.version, current[field])
			}
		}
	})
}

// jsonFields runs each command that has --json on a volume with one commit. It
// returns the JSON type of each field, keyed by the command and the field's name.
func jsonFields(t *testing.T, binary string) map[string]string {
	client := newClient(t, binary, harness.DirRemote(t))
	harness.WriteFile(t, client.Mount("v", "--create"), []byte("data"))
	client.OK("push", "v")

	fields := map[string]string{}
	for _, command := range [][]string{{"status"}, {"list"}, {"log", "v"}} {
		rows := harness.JSON[map[string]json.RawMessage](client, command...)
		if len(rows) != 1 || len(rows[0]) == 0 {
			t.Fatalf("graft %v: want one row with fields, got %s", command, rows)
		}
		for name, value := range rows[0] {
			fields[command[0]+" "+name] = jsonType(value)
		}
	}
	return fields
}

func jsonType(value json.RawMessage) string {
	switch bytes.TrimSpace(value)[0] {
	case '"':
		return "string"
	case '[':
		return "array"
	case '{':
		return "object"
	case 't', 'f':
		return "boolean"
	case 'n':
		return "null"
	}
	return "number"
}
