#!/usr/bin/env bash
# Build Firedrake with MPI, hypre, MUMPS and parallel HDF5, from apt and pip alone.
# Usage: install-firedrake.sh [VENV]
set -euo pipefail

FIREDRAKE=2026.10.0
PETSC=3.26.0  # Firedrake pins petsc4py to this, and warns if PETSc differs
scripts=$(dirname "$(realpath "$0")")
venv=$(realpath -m "${1:-${XDG_CACHE_HOME:-$HOME/.cache}/firedrake-netdg/venv}")
stamp=$venv/firedrake-$FIREDRAKE.ok
[ -e "$stamp" ] && exit 0

progress=$venv/build-$FIREDRAKE
log=$venv/build.log
. "$scripts/stages.sh"

system_packages() {
    $sudo apt-get update -q
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -q --no-install-recommends \
        python3 python3-dev python3-venv git ca-certificates \
        build-essential gfortran bison flex pkg-config ninja-build zlib1g-dev \
        openmpi-bin libopenmpi-dev libhdf5-openmpi-dev libopenblas-dev \
        libhypre-dev libmumps-dev libscalapack-openmpi-dev libptscotch-dev \
        libglu1-mesa libgl1 libxcursor1 libxinerama1 libxft2 libosmesa6  # for Gmsh and VTK
}

environment() {
    python3 -c 'import sys; sys.version_info < (3, 11) and sys.exit(
        f"{sys.executable} is Python {sys.version.split()[0]}. Put 3.11 or later first in PATH.")'
    python3 -m venv "$venv"
    "$venv/bin/pip" install -U pip setuptools wheel cython numpy pybind11 patchelf pkgconfig \
        packaging mpi4py
}

hypre_has() { grep -rqw "$1" /usr/include/hypre; }

# PETSc accepts an old hypre, but uses a few later names. BoomerAMG needs none of them.
fit_to_hypre() {
    local pc=$1/src/ksp/pc/impls/hypre/impl/ihypre.c mat=$1/src/mat/impls/hypre/mhypre.c
    if ! hypre_has HYPRE_ILUSetIterativeSetupType; then
        echo "Patching PETSc: this hypre has no iterative setup of ILU."
        sed -i -E -e '/^static PetscErrorCode PCView_HYPRE_ILU/,/^}/d' \
            -e 's/= PCView_HYPRE_ILU;/= NULL;/' \
            -e '/ILUIterSetup|ILUSetIterativeSetup|-pc_hypre_.*ilu_iterative_setup/d' \
            -e '/ILU iterative setup/d' "$pc"
    fi
    if ! hypre_has hypre_IntArrayDataI; then
        echo "Patching PETSc: this hypre has no hypre_IntArrayDataI."
        sed -i -E 's/hypre_IntArrayDataI\(([^,]+), k\)/hypre_IntArrayData(\1)[k]/' "$pc"
    fi
    if ! hypre_has HYPRE_IJMatrixGetValues2; then
        echo "Patching PETSc: this hypre has no HYPRE_IJMatrixGetValues2."
        sed -i -E 's/HYPRE_IJMatrixGetValues2\((.*) NULL,/HYPRE_IJMatrixGetValues(\1/' "$mat"
    fi
    if ! hypre_has HYPRE_INT_MAX; then
        echo "Patching PETSc: this hypre has no HYPRE_INT_MAX."
        PETSC_CONFIGURE_OPTIONS+=" CPPFLAGS=-Wp,-DHYPRE_INT_MAX=INT_MAX,-DHYPRE_INT_MIN=INT_MIN"
    fi
}

# Without build isolation, as h5py's would compile an old mpi4py, which takes over 25 minutes.
compile() { pip install -v --no-deps --no-build-isolation --no-cache-dir "$@"; }

petsc() {
    local source=$progress/petsc-$PETSC
    rm -rf "$source"
    pip download --no-deps --no-build-isolation --no-binary petsc -d "$progress" "petsc==$PETSC"
    tar -C "$progress" -xf "$source.tar.gz"
    # PETSc's setup.py splits options at spaces, hence the [a,b] lists and -Wp.
    export PETSC_CONFIGURE_OPTIONS="--with-fortran-bindings=0 --with-x=0 --with-make-np=$cores
        --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-strict-petscerrorcode
        --with-zlib=1 --with-blaslapack-lib=-lopenblas --with-scalapack-lib=-lscalapack-openmpi
        --with-hdf5-include=$hdf5_include
        --with-hdf5-lib=[$hdf5_lib/libhdf5_hl.so,$hdf5_lib/libhdf5.so]
        --with-hypre-include=/usr/include/hypre --with-hypre-lib=-lHYPRE
        --with-mumps-include=/usr/include
        --with-mumps-lib=[-ldmumps,-lzmumps,-lsmumps,-lcmumps,-lmumps_common,-lpord]
        --with-ptscotch-include=/usr/include/scotch
        --with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lscotch,-lscotcherr]"
    fit_to_hypre "$source"
    compile "$source"
}

h5py() {
    CFLAGS="-O1 -g0" CC=mpicc HDF5_MPI=ON HDF5_INCLUDEDIR=$hdf5_include HDF5_LIBDIR=$hdf5_lib \
        compile --no-binary h5py h5py
}

petsc4py() { CFLAGS="-O1 -g0" compile "petsc4py==$PETSC"; }

# Those that Firedrake's build needs, and the large ones that would otherwise follow it.
libraries() {
    pip install libsupermesh firedrake-rtree rtree petsctools sympy
    python "$scripts/install_dependencies.py"
}

firedrake() {
    printf '[build_ext]\nparallel = %d\n' "$cores" >"$progress/setuptools.cfg"
    DIST_EXTRA_CONFIG=$progress/setuptools.cfg CFLAGS="-O2 -g0" CXXFLAGS="-O1 -g0" \
        compile "firedrake==$FIREDRAKE"
    pip install "firedrake==$FIREDRAKE"  # its remaining dependencies
    OMP_NUM_THREADS=1 python -c "
from firedrake import PETSc
assert PETSc.Sys.hasExternalPackage('hypre') and PETSc.Sys.hasExternalPackage('mumps')"
}

system=$(. "${OS_RELEASE:-/etc/os-release}" 2>/dev/null && echo "${ID:-} ${VERSION_ID:-}" || uname -s)
if ! command -v apt-get >/dev/null; then
    cat >&2 <<END
No Firedrake is active. This script builds one with apt, which $system does not have.
  macOS, other Linux: install Firedrake $FIREDRAKE by its own instructions, activate it, and run make again.
  Windows: run make in Debian under WSL 2.
  Any of them, with Docker: run make in the image firedrakeproject/firedrake:$FIREDRAKE.
None of these ways has been run with this package. docs/install.md has their commands.
END
    exit 1
fi

cat <<END
No Firedrake is active, so this builds one. It takes about 12 minutes on two cores, once.
  apt installs compilers, Open MPI, HDF5, OpenBLAS, hypre, MUMPS, PT-Scotch and graphics libraries.
  pip installs PETSc $PETSC and Firedrake $FIREDRAKE into $venv.
The log is $log.
END
case $system in
    "debian 12" | "debian 13") ;;
    *) echo "The build is tested on Debian 12 and 13. It is untested on $system, but will try the same way." ;;
esac

mkdir -p "$progress"
sudo=$([ "$(id -u)" = 0 ] || echo sudo)
stage system_packages "System packages"
stage environment "Python environment"

. "$venv/bin/activate"
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
cores=$(env -u OMP_NUM_THREADS nproc)  # nproc would report the 1 that the Makefile sets
hdf5_include=$(pkg-config --cflags-only-I hdf5-openmpi | cut -d' ' -f1 | cut -c3-)
hdf5_lib=$(pkg-config --libs-only-L hdf5-openmpi | cut -d' ' -f1 | cut -c3-)
# PETSc's configuration and petsc4py each use one core, so another stage runs beside them.
side_by_side petsc PETSc h5py h5py
side_by_side petsc4py petsc4py libraries "Python libraries"
stage firedrake Firedrake

touch "$stamp"
rm -rf "$progress"
echo "Built Firedrake in $(duration $SECONDS)."
