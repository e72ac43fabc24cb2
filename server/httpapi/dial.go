package httpapi

import (
	"graft/internal/objstore"
	"graft/remote"
	"graft/remote/dial"
	"graft/server"
)

// openStore returns a server on the store at a file: or s3: URL, with credentials from
// the environment. The server reaches the store through wrap's result.
func openStore(url string, opts server.Options, wrap func(objstore.Store) objstore.Store) (remote.Remote, error) {
	creds, err := dial.Credentials(url, "")
	if err != nil {
		return nil, err
	}
	return dial.Dialer{Server: opts, WrapStore: wrap}.Open(url, creds)
}
