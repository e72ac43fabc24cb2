// Package dial opens the remote at a URL, with credentials from the environment. For an
// http: or https: URL it returns a client of that server. For a file: or s3: URL it
// runs the server's code in this process, directly on the store.
//
// This package is not offered to other programs, and may change at any time. Use
// graft/remote/lite instead.
package dial
