#!/usr/bin/env bash
# Build Firedrake with MPI, hypre, MUMPS and parallel HDF5 on Debian 12, from apt and pip alone.
# Usage: install-firedrake.sh [VENV]
set -euo pipefail

FIREDRAKE=2026.10.0
PETSC=3.26.0  # Firedrake pins petsc4py to this, and warns if PETSc differs
venv=${1:-${XDG_CACHE_HOME:-$HOME/.cache}/firedrake-netdg/venv}
stamp=$venv/firedrake-$FIREDRAKE.ok
[ -e "$stamp" ] && exit 0

system=$(. "${OS_RELEASE:-/etc/os-release}" 2>/dev/null && echo "${ID:-} ${VERSION_ID:-}" || uname -s)
if [ "$system" != "debian 12" ]; then
    cat >&2 <<END
No Firedrake is active, and this script can build one on Debian 12 only, not on $system.
  Ubuntu, macOS: install Firedrake $FIREDRAKE by its own instructions, activate it, and run make again.
  Windows: do the same in Ubuntu under WSL 2.
  Any of them, with Docker: run make in the image firedrakeproject/firedrake:$FIREDRAKE.
None of these ways has been run with this package. docs/install.md has their commands.
END
    exit 1
fi

cat <<END
No Firedrake is active, so this builds one. It takes 10 to 25 minutes, once, and installs:
  with apt: compilers, Open MPI, HDF5, OpenBLAS, hypre, MUMPS, PT-Scotch and graphics libraries
  with pip: PETSc $PETSC and Firedrake $FIREDRAKE, into $venv
END

sudo=$([ "$(id -u)" = 0 ] || echo sudo)
$sudo apt-get update -qq
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
    python3 python3-dev python3-venv git \
    build-essential gfortran bison flex pkg-config ninja-build zlib1g-dev \
    openmpi-bin libopenmpi-dev libhdf5-openmpi-dev libopenblas-dev \
    libhypre-dev libmumps-dev libscalapack-openmpi-dev libptscotch-dev \
    libglu1-mesa libgl1 libxcursor1 libxinerama1 libxft2 libosmesa6  # for the wheels of Gmsh and VTK

python3 -m venv "$venv"
. "$venv/bin/activate"
pip install -q -U pip setuptools wheel cython numpy pybind11 patchelf pkgconfig packaging mpi4py
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
pip download -q --no-deps --no-build-isolation --no-binary petsc -d "$build" "petsc==$PETSC"
tar -C "$build" -xf "$build/petsc-$PETSC.tar.gz"
src=$build/petsc-$PETSC

# PETSc accepts hypre 2.26 but uses a few later names. BoomerAMG needs none of them.
sed -i -E \
    -e '/^static PetscErrorCode PCView_HYPRE_ILU/,/^}/d' -e 's/= PCView_HYPRE_ILU;/= NULL;/' \
    -e '/ILUIterSetup|ILUSetIterativeSetup|-pc_hypre_.*ilu_iterative_setup|ILU iterative setup/d' \
    -e 's/hypre_IntArrayDataI\(([^,]+), k\)/hypre_IntArrayData(\1)[k]/' \
    "$src/src/ksp/pc/impls/hypre/impl/ihypre.c"
sed -i -E 's/HYPRE_IJMatrixGetValues2\((.*) NULL,/HYPRE_IJMatrixGetValues(\1/' \
    "$src/src/mat/impls/hypre/mhypre.c"

# PETSc's setup.py splits options at spaces, hence the [a,b] lists and -Wp.
hdf5_include=$(pkg-config --cflags-only-I hdf5-openmpi | cut -d' ' -f1 | cut -c3-)
hdf5_lib=$(pkg-config --libs-only-L hdf5-openmpi | cut -d' ' -f1 | cut -c3-)
export PETSC_CONFIGURE_OPTIONS="--with-fortran-bindings=0 --with-x=0 --with-make-np=$(nproc)
    --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-strict-petscerrorcode
    CPPFLAGS=-Wp,-DHYPRE_INT_MAX=INT_MAX,-DHYPRE_INT_MIN=INT_MIN
    --with-zlib=1 --with-blaslapack-lib=-lopenblas --with-scalapack-lib=-lscalapack-openmpi
    --with-hdf5-include=$hdf5_include --with-hdf5-lib=[$hdf5_lib/libhdf5_hl.so,$hdf5_lib/libhdf5.so]
    --with-hypre-include=/usr/include/hypre --with-hypre-lib=-lHYPRE
    --with-mumps-include=/usr/include
    --with-mumps-lib=[-ldmumps,-lzmumps,-lsmumps,-lcmumps,-lmumps_common,-lpord]
    --with-ptscotch-include=/usr/include/scotch
    --with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lscotch,-lscotcherr]"
pip install -q --no-deps --no-build-isolation "$src"
pip install -q libsupermesh firedrake-rtree rtree

# No build isolation: h5py's would compile an old mpi4py, which takes over 25 minutes.
bind() { pip install -q --no-deps --no-build-isolation --no-cache-dir "$@"; }
CFLAGS="-O1 -g0" CC=mpicc HDF5_MPI=ON HDF5_INCLUDEDIR=$hdf5_include HDF5_LIBDIR=$hdf5_lib \
    bind --no-binary h5py h5py &
h5py_build=$!
CFLAGS="-O1 -g0" bind "petsc4py==$PETSC"
wait $h5py_build
pip install -q petsctools
CFLAGS="-O2 -g0" CXXFLAGS="-O1 -g0" bind "firedrake==$FIREDRAKE"
pip install -q "firedrake==$FIREDRAKE"  # its remaining dependencies

OMP_NUM_THREADS=1 python -c "
from firedrake import PETSc
assert PETSc.Sys.hasExternalPackage('hypre') and PETSc.Sys.hasExternalPackage('mumps')"
touch "$stamp"
