package token

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"graft"
	"graft/internal/secretfile"
)

// Key files are PEM, as OpenSSL writes them: PKCS #8 and PKIX.
const (
	privateBlock = "PRIVATE KEY"
	publicBlock  = "PUBLIC KEY"
)

// PublicSuffix is appended to the name of a private key's file to name the public key's
// file.
const PublicSuffix = ".pub"

// GenerateKey writes a new signing key to path, readable only by its owner, and the
// public key to path+PublicSuffix. It never replaces a file.
func GenerateKey(path string) error {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	privateDER, err := x509.MarshalPKCS8PrivateKey(private)
	if err != nil {
		return err
	}
	publicDER, err := x509.MarshalPKIXPublicKey(public)
	if err != nil {
		return err
	}
	if err := writeBlock(path, 0o600, &pem.Block{Type: privateBlock, Bytes: privateDER}); err != nil {
		return err
	}
	if err := writeBlock(path+PublicSuffix, 0o644, &pem.Block{Type: publicBlock, Bytes: publicDER}); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

func writeBlock(path string, mode fs.FileMode, block *pem.Block) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s %w: a key is never replaced, as its tokens would stop working", path, graft.ErrExists)
	} else if err != nil {
		return err
	}
	if err := errors.Join(pem.Encode(file, block), file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

// ReadSigningKey returns the first private key in a file.
func ReadSigningKey(path string) (ed25519.PrivateKey, error) {
	private, _, err := readKeys(path)
	if err == nil && private == nil {
		err = fmt.Errorf("%w: %s is a public key, which cannot sign: give the file without %s", graft.ErrInvalid, path, PublicSuffix)
	}
	return private, err
}

// ReadPublicKeys returns the public key of every key in a file, whether the file holds
// it in public or in private form. A file with two keys lets a server accept tokens of
// both while the old key is being replaced.
func ReadPublicKeys(path string) ([]ed25519.PublicKey, error) {
	_, public, err := readKeys(path)
	return public, err
}

func readKeys(path string) (private ed25519.PrivateKey, public []ed25519.PublicKey, err error) {
	text, err := secretfile.Read(path)
	if err != nil {
		return nil, nil, fmt.Errorf("key file: %w", err)
	}
	errNoKey := fmt.Errorf("%w: %s holds no Ed25519 key in PEM form: `graft token keygen FILE` makes one", graft.ErrInvalid, path)
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		parse := x509.ParsePKIXPublicKey
		if block.Type == privateBlock {
			parse = x509.ParsePKCS8PrivateKey
		}
		parsed, _ := parse(block.Bytes)
		switch key := parsed.(type) {
		case ed25519.PublicKey:
			public = append(public, key)
		case ed25519.PrivateKey:
			public = append(public, ed25519.PublicKey(key[ed25519.SeedSize:]))
			if private == nil {
				private = key
			}
		default:
			return nil, nil, errNoKey
		}
	}
	if public == nil {
		return nil, nil, errNoKey
	}
	return private, public, nil
}
