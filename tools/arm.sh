#!/usr/bin/env bash
# Runs tests on an emulated 64-bit ARM processor: those given, or a slice that covers the compilers.
# Debian's arm64 Python and the locked wheels are unpacked into build/arm; nothing is installed.
set -euo pipefail
cd "$(dirname "$0")/.."
arm=$PWD/build/arm

if ! command -v qemu-aarch64-static > /dev/null; then
    echo "make arm needs qemu-aarch64-static; on Debian 12, apt-get install qemu-user-static" >&2
    exit 1
fi

if [ ! "$arm/ready" -nt requirements.lock ]; then
    rm -rf "$arm"
    mkdir -p "$arm"/{system,apt/lists/partial,apt/archives/partial}
    touch "$arm/apt/status"
    apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
        -o APT::Sandbox::User="$(id -un)" -o Dir::Cache="$arm/apt" -o Dir::State="$arm/apt"
        -o Dir::State::status="$arm/apt/status")
    "${apt[@]}" update || true  # a source of other software may have nothing for ARM
    "${apt[@]}" install --yes --download-only --no-install-recommends python3.11 libstdc++6
    for package in "$arm"/apt/archives/*.deb; do
        dpkg --extract "$package" "$arm/system"
    done
    "${PYTHON:-python3}" -m pip install --quiet --target "$arm/packages" --only-binary :all: \
        --python-version 3.11 --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
        --constraint requirements.lock \
        $("${PYTHON:-python3}" -m tools.requirements floors | sed 's/==.*//')
    touch "$arm/ready"
fi

if [ $# = 0 ]; then
    set -- tests/test_{elementary,book_files}.py \
        tests/test_formulas.py::test_{each_function_is_numpys_and_has_its_derivative,a_kernel_small_or_large_is_its_formula_in_numpy} \
        tests/test_normals.py::test_{bits_are_xoshiro256_plus_plus,inverse_cdf_matches_scipy_tails_included} \
        tests/test_normals.py::test_kernel_computes_the_approximation_of_the_exact_streams_uniform \
        tests/test_real_books.py::test_a_large_book_is_still_valued_exactly_however_far_out \
        tests/test_long_runs.py::test_files_of_format_version_1_open_and_resume \
        tests/test_docs.py::test_the_readmes_example_gives_the_fourier_price
fi
PYTHONPATH=$arm/packages NUMBA_CACHE_DIR=$arm/kernels OPENBLAS_NUM_THREADS=1 \
    qemu-aarch64-static -cpu neoverse-n1 -L "$arm/system" "$arm/system/usr/bin/python3.11" \
    -m pytest -p no:cacheprovider "$@"
