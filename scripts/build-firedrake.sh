#!/usr/bin/env bash
# Builds Firedrake into a new virtual environment from Debian's and PyPI's packages.
# It prints one line for each stage, and keeps the rest in VENV.log.
# Usage: build-firedrake.sh VENV
set -euo pipefail
venv=$1

if ! command -v apt-get >/dev/null; then
    echo "This build needs Debian's packages. Install Firedrake as described at" >&2
    echo "https://www.firedrakeproject.org/install.html, activate it, and run make again." >&2
    exit 1
fi

log=$venv.log
mkdir -p "$(dirname "$log")"
exec 3>&1 4>&2 >"$log" 2>&1

stages=0
stage() {
    stages=$((stages + 1))
    echo "[$stages/6] $1" >&3
    echo "=== $1"
}

show_failure() {
    local status=$?
    if ((status)); then
        tail -n 40 "$log" >&4
        echo "The build failed. The whole log is $log" >&4
    fi
}
trap show_failure EXIT

packages=(
    build-essential gfortran cmake ninja-build pkg-config zlib1g-dev git ca-certificates
    python3-dev python3-venv libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev
    libmetis-dev libmumps-ptscotch-dev libptscotch-dev libscalapack-openmpi-dev libsuitesparse-dev
)
missing=()
for package in "${packages[@]}"; do
    [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
        missing+=("$package")
done
stage "System packages: ${#missing[@]} to install"
if ((${#missing[@]})); then
    as_root=()
    ((EUID == 0)) || as_root=(sudo)
    "${as_root[@]}" apt-get update
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y --no-install-recommends "${missing[@]}"
fi

stage "Python build tools"
# A PETSc that the shell already points to would be picked up in place of the one built here.
unset PETSC_DIR PETSC_ARCH
python3 -m venv --clear "$venv"
# shellcheck disable=SC1091
. "$venv/bin/activate"
pip install --upgrade pip setuptools wheel
pip install numpy Cython pybind11 pkgconfig patchelf mpi4py petsctools rtree firedrake-rtree libsupermesh

stage "PETSc, the longest stage"
# No hypre: PETSc 3.26 does not compile against Debian 12's hypre 2.26. GAMG is built in.
hdf5=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
cores=$(env -u OMP_NUM_THREADS nproc)  # nproc obeys that variable
export PETSC_CONFIGURE_OPTIONS="--with-fortran-bindings=0 --with-x=0 --with-make-np=$cores
    --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2
    --with-zlib --with-metis --with-mumps --with-suitesparse --with-scalapack-lib=-lscalapack-openmpi
    --with-hdf5-include=/usr/include/hdf5/openmpi --with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]
    --with-ptscotch-include=/usr/include/scotch
    --with-ptscotch-lib=[libptesmumps.so,libptscotch.so,libptscotcherr.so,libesmumps.so,libscotch.so,libscotcherr.so]"

# pip's wheel cache does not know these options, so a cached wheel may be the wrong build.
build=(pip install --no-cache-dir --no-deps --no-build-isolation)
"${build[@]}" petsc==3.26.0

stage "petsc4py and h5py"
# The Cython wrappers compile several times faster without Python's default -O3 -g.
export CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0"
CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi "${build[@]}" --no-binary h5py h5py &
h5py=$!
"${build[@]}" petsc4py==3.26.0
wait "$h5py"

stage "Firedrake"
CC=mpicc CXX=mpicxx "${build[@]}" firedrake==2026.10.0

stage "Firedrake's dependencies"
pip install "firedrake[check]==2026.10.0"
OMP_NUM_THREADS=1 python -c "import firedrake"
