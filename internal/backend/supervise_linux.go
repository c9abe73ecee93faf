package backend

import "syscall"

func systemTether(attr *syscall.SysProcAttr) (func(), error) {
	attr.Pdeathsig = syscall.SIGKILL
	return func() {}, nil
}
