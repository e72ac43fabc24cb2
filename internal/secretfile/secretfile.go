// Package secretfile reads tokens, keys and certificates from files. It tolerates what
// editors and shells add: byte-order marks, UTF-16, CRLF and white space.
package secretfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"graft"
)

const maxSize = 1 << 20

// secretPattern matches a JSON web token or a PEM block. A user may pass such a secret
// where a file name is expected, and the error must not print it.
var secretPattern = regexp.MustCompile(`eyJ[\w-]+\.[\w-]+\.|-----BEGIN `)

// Read returns a file's text as UTF-8, with its lines joined by LF. It removes the
// byte-order mark, empty lines, and the white space around each line. It recognizes
// UTF-16 by its byte-order mark.
func Read(path string) (string, error) {
	file, err := os.Open(path)
	if failure, ok := errors.AsType[*fs.PathError](err); ok && secretPattern.MatchString(path) {
		return "", fmt.Errorf("%w; its name looks like the secret itself, and is not shown", failure.Err)
	}
	if err != nil {
		return "", err
	}
	defer file.Close()
	decoded := transform.NewReader(file, unicode.BOMOverride(transform.Nop))
	data, err := io.ReadAll(io.LimitReader(decoded, maxSize+1))
	if err != nil {
		return "", err
	}
	if len(data) > maxSize {
		return "", fmt.Errorf("%w: %s is too large to be a token, key or certificate", graft.ErrInvalid, path)
	}
	var lines []string
	for line := range strings.FieldsFuncSeq(string(data), func(r rune) bool { return r == '\n' || r == '\r' }) {
		if line = Trim(line); line != "" {
			lines = append(lines, line)
		}
	}
	if len(lines) == 0 {
		return "", fmt.Errorf("%w: %s is empty", graft.ErrInvalid, path)
	}
	return strings.Join(lines, "\n"), nil
}

// Trim removes a byte-order mark and surrounding white space, which a secret often
// gains in a file or an environment variable.
func Trim(text string) string {
	return strings.TrimSpace(strings.TrimPrefix(text, "\ufeff"))
}
