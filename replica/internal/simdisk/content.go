package simdisk

import "path"

// Files returns the content of every file under a directory, by path.
func (d *Disk) Files(dir string) map[string][]byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	files := map[string][]byte{}
	if n, err := d.findLocked(dir); err == nil {
		n.collectFiles(dir, files)
	}
	return files
}

func (n *node) collectFiles(name string, files map[string][]byte) {
	if n.names == nil {
		files[name] = make([]byte, n.data.size)
		n.read(files[name], 0)
	}
	for base, child := range n.names {
		child.collectFiles(path.Join(name, base), files)
	}
}

// Damage replaces a file's content. Open handles see the new content too.
func (d *Disk) Damage(name string, content []byte) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	n, err := d.findLocked(name)
	if err != nil {
		return err
	}
	*n = node{}
	n.write(content, 0)
	n.sync()
	return nil
}
