package remote

import (
	"fmt"
	"strings"
	"testing"
)

func TestPrintedCredentialsShowNoSecret(t *testing.T) {
	creds := Credentials{Token: "s3cret", AccessKey: "s3cret", SecretKey: "s3cret", SessionToken: "s3cret"}
	if text := fmt.Sprintf("%v %+v %+v", creds, &creds, struct{ Nested Credentials }{creds}); strings.Contains(text, "s3cret") {
		t.Error(text)
	}
}
